"""Read a cohort from a table with one row a scan."""

import re
from collections import Counter
from contextlib import suppress
from pathlib import Path

from bayesfiber.cohort.scans import ROLES, CohortScan
from bayesfiber.core.errors import InputError
from bayesfiber.core.wording import listed
from bayesfiber.io.sources import IMAGE_SUFFIXES, suffix_of
from bayesfiber.io.tables.cells import column_key
from bayesfiber.io.tables.files import Table, read_table
from bayesfiber.io.tables.numbers import is_missing

_SUBJECT = ("subject", "subjectid", "participantid", "participant", "id")
_SESSION = ("session", "sessionid", "visit")
_ROLE_OF = {column_key(role): role for role in (*ROLES, "path")} | {
    "bval": "bvals",
    "bvec": "bvecs",
    "tractogram": "tracts",
}


def read_cohort_table(path: Path) -> list[CohortScan]:
    """Columns are ids, files by role, further images, which are scalars, and covariates.

    ``path`` is the scan or the tractogram, by its suffix. A missing file is that scan's problem alone.
    """
    table = read_table(path)
    keys = {column_key(name): name for name in table.columns}
    subject, session = (next((keys[key] for key in wanted if key in keys), None) for wanted in (_SUBJECT, _SESSION))
    if subject is None and "scan" not in keys:
        raise InputError(f"{path}: it has no column subject, only {listed(table.columns)}. Add one.")
    cells = {name: table.text(name) for name in table.columns}
    given = table.ids(keys["scan"]) if "scan" in keys else [""] * len(table)
    subjects = cells[subject] if subject else given
    sessions = cells[session] if session else given if max(Counter(subjects).values()) > 1 else [""] * len(table)
    others = [name for name in table.columns if name not in (subject, session, keys.get("scan"))]
    roles = {name: role for name in others if (role := _role(name, cells[name]))}
    covariates = covariate_columns(table, [name for name in others if name not in roles])
    scans = []
    for row in range(len(table)):
        if not any(map(str.isalnum, subjects[row])):
            raise InputError(f"{table.where(row)} has no subject. Fill it in, or remove the row.")
        files, problems = {}, {}
        for name, role in roles.items():
            if is_missing(cell := cells[name][row]):
                continue
            if role == "path":
                role = "dwi" if suffix_of(Path(cell)) in IMAGE_SUFFIXES else "tracts"
            try:
                files[role] = str(table.path_of(cell, row).absolute())
            except InputError as error:
                problems[role] = str(error)
        own = {name: column[row] for name, column in covariates.items()}
        # Programs write visit 1 as 1.0, whose label would be that of visit 10.
        visit = "" if is_missing(sessions[row]) else re.sub(r"^(\d+)\.0+$", r"\1", sessions[row])
        scans.append(CohortScan(subjects[row], visit, "", files, problems, own, given[row]))
    _check_distinct(table, scans)
    return scans


def covariate_columns(table: Table, names: list[str]) -> dict[str, list[str]]:
    """Columns as text for a comma-separated table: a decimal comma becomes a point, and all else stays."""
    columns = {}
    for name in names:
        cells = table.text(name)
        if any("," in cell for cell in cells):
            with suppress(InputError):
                cells = ["" if value != value else f"{value:.15g}" for value in table.numbers(name)]
        columns[name] = ["" if cell.lower() == "n/a" else cell for cell in cells]
    return columns


def _role(name: str, cells: list[str]) -> str | None:
    filled = [cell for cell in cells if not is_missing(cell)]
    if column_key(name) in _ROLE_OF:
        return _ROLE_OF[column_key(name)]
    return column_key(name) if filled and all(suffix_of(Path(cell)) in IMAGE_SUFFIXES for cell in filled) else None


def _check_distinct(table: Table, scans: list[CohortScan]) -> None:
    first: dict[str, int] = {}
    people: dict[str, str] = {}
    for row, scan in enumerate(scans):
        if (other := people.setdefault(scan.labels[0].casefold(), scan.subject)) != scan.subject:
            raise InputError(
                f"{table.where(row)}: {scan.subject} and {other} would share the folder {scan.labels[0]}. "
                "Make different subjects' ids differ in their letters or digits."
            )
        if first.setdefault(scan.prefix.casefold(), row) != row:
            raise InputError(f"{table.where(row)} repeats {scan.id}. Give each of a subject's scans its own session.")
