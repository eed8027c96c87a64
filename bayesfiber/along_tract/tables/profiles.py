"""Read tract profiles as AFQ, TractSeg and spreadsheets write them, and join them to their subjects."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from bayesfiber.along_tract.tables.directions import turned_alike
from bayesfiber.along_tract.tables.grid import Gathered
from bayesfiber.along_tract.tables.layouts import read_layout
from bayesfiber.along_tract.tables.long import Wanted, is_long, stream_long
from bayesfiber.core.arguments import PathLike, several
from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import collect_notes, note_dropped
from bayesfiber.io.sources import stem_of, suffix_of
from bayesfiber.io.tables.cells import MAX_TABLE_BYTES
from bayesfiber.io.tables.files import Table, read_table
from bayesfiber.io.tables.streamed import Irregular, read_head
from bayesfiber.studies.covariates import SCAN, IdColumns, with_covariates
from bayesfiber.studies.tract_profiles import TractProfiles


def load_profiles(
    paths: PathLike | Sequence[PathLike],
    subjects: PathLike | None = None,
    *,
    id_column: str | None = None,
    session_column: str | None = None,
    person_column: str | None = None,
    keep_directions: bool = False,
) -> TractProfiles:
    """Read profiles, with their covariates.

    Parameters
    ----------
    paths
        Tables, or folders of them: AFQ's long ``nodes.csv``; a wide table with a row for each scan and columns such
        as ``cst_1``; or TractSeg's files, one for each scan, whose paths name the subjects. One table with columns
        ``subject`` and ``path`` may list such files.
    subjects
        A table of covariates, such as a BIDS ``participants.tsv``, with a row for each subject or each scan.
    id_column, session_column
        The columns that identify a scan, where they have none of the usual names.
    person_column
        Where every scan has an id of its own, the covariate that says whose it is.
    keep_directions
        All profiles run the same way, so a test is to turn none round.

    Returns
    -------
    TractProfiles
        Each scalar as (scans, nodes), with tables of the scans and the nodes.

    Examples
    --------
    >>> profiles = bf.load_profiles("nodes.csv", "subjects.csv").where("age>=18")
    """
    profiles = read_profiles(paths, subjects, IdColumns(id_column, session_column, person_column))[0]
    return replace(profiles, keep_directions=keep_directions)


def read_profiles(
    paths: PathLike | Sequence[PathLike], subjects: PathLike | None, ids: IdColumns, wanted: Wanted | None = None
) -> tuple[TractProfiles, list[Path]]:
    """As `load_profiles`, and also the files that held profiles. Of a long table, only what is ``wanted`` is kept."""
    given = [Path(path) for path in several(paths)]
    people = [] if subjects is None else [read_table(subjects)]
    files = [file for path in given for file in _tables_in(path, [table.path for table in people])]
    if not files:
        raise InputError("No table of profiles was given. Give one, such as AFQ's nodes.csv.")
    people = [table for table in people if not (files[0].exists() and table.path.samefile(files[0]))]
    name = given[0].name if len(given) == 1 else f"{given[0].name} and {len(given) - 1} more"
    if len(files) == 1 and (streamed := _streamed(files[0], people, ids, wanted)):
        gathered, scans = streamed
    else:
        gathered, scans, files = _read_whole(files, people, ids, name)
    scans = scans.groupby(SCAN).first().reset_index()
    for table in people:
        scans = with_covariates(scans, table, ids, name).reset_index(drop=True)
    nodes, values = gathered.gridded(scans)
    source = people[-1].path.name if people else name
    return TractProfiles(values, ids.finished(scans), nodes, name, source), files


def _streamed(
    file: Path, people: list[Table], ids: IdColumns, wanted: Wanted | None
) -> tuple[Gathered, pd.DataFrame] | None:
    try:
        with collect_notes():  # What the first rows show, the whole table shows again.
            if (head := read_head(file)) is None or not is_long(head, ids):
                return None
            ids.check_in([head, *people])
            return stream_long(head, ids, wanted)
    except Irregular as error:
        if file.stat().st_size > MAX_TABLE_BYTES:
            raise InputError(f"{file}: a table this long must be regular, and this is not: {error}") from error
        return None


def _read_whole(
    files: list[Path], people: list[Table], ids: IdColumns, name: str
) -> tuple[Gathered, pd.DataFrame, list[Path]]:
    """A table that lists the files joins ``people``."""
    tables = [read_table(file) for file in files]
    ids.check_in([*tables, *people])
    if len(tables) == 1 and tables[0].has("path") and ids.subject_in(tables[0]):
        people.insert(0, tables[0])
        scan_ids = list(ids.of_rows(tables[0]).itertuples(index=False, name=None))
        tables = [read_table(file) for file in tables[0].paths("path")]
    else:
        tables, scan_ids = _each_scan_once(tables, ids, name)
    files, gathered = [table.path for table in tables], Gathered(name)
    parts = [read_layout(table, ids, scan) for table, scan in zip(tables, scan_ids, strict=True)]
    for long in turned_alike([part[0] for part in parts], files):
        gathered.add(long)
    return gathered, pd.concat([part[1] for part in parts]), files


def _each_scan_once(tables: list[Table], ids: IdColumns, name: str) -> tuple[list[Table], list]:
    """The tables, with the ids of those that name no subject. pyAFQ writes each scan's, and one that joins them."""
    named, bare = ([table for table in tables if (ids.subject_in(table) is None) == lacks] for lacks in (False, True))
    scan_ids = _ids_from_paths([table.path for table in bare]) if len(tables) > 1 else [None] * len(bare)
    known = {_bare(*scan) for table in named if bare for scan in ids.of_rows(table).drop_duplicates().to_numpy()}
    fresh = [at for at, scan in enumerate(scan_ids) if not scan or not {_bare(*scan), _bare(scan[0], "")} & known]
    note_dropped(name, "tables of single scans that another table holds too", len(bare) - len(fresh))
    return named + [bare[at] for at in fresh], [None] * len(named) + [scan_ids[at] for at in fresh]


def _bare(subject: str, session: str) -> tuple[str, str]:
    return subject.removeprefix("sub-").lstrip("0"), session.removeprefix("ses-").removesuffix("unknown").lstrip("0")


def bids_ids(path: Path) -> tuple[str, str]:
    """The ``sub-`` and ``ses-`` labels nearest the end of a path; empty where it has none."""
    subject, session = (re.findall(rf"(?<![^\W_]){key}-(?:[^\W_]|\+)+", str(path.absolute())) for key in ("sub", "ses"))
    return subject[-1] if subject else "", session[-1] if session else ""


def _tables_in(path: Path, others: list[Path]) -> list[Path]:
    if not path.is_dir():
        return [path]
    found = sorted(file for file in path.rglob("*") if suffix_of(file) in (".csv", ".tsv", ".xlsx", ".parquet"))
    found = [file for file in found if not file.name.startswith(".") and not any(map(file.samefile, others))]
    usual = [file for file in found if re.search("tractometry|nodes|profiles", file.name, re.IGNORECASE)]
    if not found:
        raise InputError(f"{path}: this folder holds no table. Give one that holds profiles as CSV, TSV or .xlsx.")
    if usual:
        note_dropped(path.name, "tables without tractometry, nodes or profiles in their names", len(found) - len(usual))
    return usual or found


def _ids_from_paths(files: list[Path]) -> list[tuple[str, str] | None]:
    """BIDS labels where every path has one, and otherwise the parts in which the paths differ."""
    labels = [bids_ids(file) for file in files]
    if all(subject for subject, _ in labels) and (len(files) < 2 or len(set(labels)) > 1):
        return list(labels)
    stems = [re.sub(r"(?i)^tractometry[_-]|[_-]tractometry$", "", stem_of(file)) for file in files]
    parts = [(*file.absolute().parent.parts, stem) for file, stem in zip(files, stems, strict=True)]
    shared = set.intersection(*map(set, parts))
    own = [list(dict.fromkeys(part for part in path if part not in shared)) for path in parts]
    return [("/".join(names) or stem, "") for names, stem in zip(own, stems, strict=True)]
