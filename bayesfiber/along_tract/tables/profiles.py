"""Read tract profiles as AFQ, TractSeg and spreadsheets write them, and join them to their subjects."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from bayesfiber.along_tract.tables.directions import turned_alike
from bayesfiber.along_tract.tables.layouts import PLACE, IdColumns, read_layout, refuse_repeats
from bayesfiber.core.arguments import PathLike, several
from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note, note_dropped
from bayesfiber.core.wording import listed, two_spellings
from bayesfiber.io.sources import stem_of, suffix_of
from bayesfiber.io.tables.cells import column_key
from bayesfiber.io.tables.files import Table, read_table
from bayesfiber.studies.formula import find_column
from bayesfiber.studies.ids import match_ids
from bayesfiber.studies.tract_profiles import TractProfiles, tract_offsets

MAX_NODES = 2000
MAX_CELLS = 10**9
_SCAN = ["subjectID", "sessionID"]


def load_profiles(
    paths: PathLike | Sequence[PathLike],
    subjects: PathLike | None = None,
    *,
    id_column: str | None = None,
    session_column: str | None = None,
    person_column: str | None = None,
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
    """
    return read_profiles(paths, subjects, IdColumns(id_column, session_column), person_column)[0]


def read_profiles(
    paths: PathLike | Sequence[PathLike], subjects: PathLike | None, ids: IdColumns, person_column: str | None
) -> tuple[TractProfiles, list[Path]]:
    """As `load_profiles`, and also the files that held profiles."""
    given = [Path(path) for path in several(paths)]
    people = [] if subjects is None else [read_table(subjects)]
    files = [file for path in given for file in _tables_in(path, [table.path for table in people])]
    if not files:
        raise InputError("No table of profiles was given. Give one, such as AFQ's nodes.csv.")
    tables = [read_table(file) for file in files]
    people = [table for table in people if not table.path.samefile(files[0])]
    name = given[0].name if len(given) == 1 else f"{given[0].name} and {len(given) - 1} more"
    _check_named_columns(ids, [*tables, *people])
    if len(tables) == 1 and tables[0].has("path") and ids.subject_in(tables[0]):
        people.insert(0, tables[0])
        files, scan_ids = tables[0].paths("path"), list(_scan_ids(tables[0], ids).itertuples(index=False, name=None))
        tables = [read_table(file) for file in files]
    else:
        scan_ids = _ids_from_paths(files)
    parts = [read_layout(table, ids, scan) for table, scan in zip(tables, scan_ids, strict=True)]
    long = pd.concat(turned_alike([part[0] for part in parts], files), ignore_index=True)
    refuse_repeats(long, name)
    if alike := two_spellings(long["tractID"].unique()):
        raise InputError(f"{name}: a tract is spelled both {alike[0]!r} and {alike[1]!r}. Spell it in one way.")
    scans = pd.concat([part[1] for part in parts]).groupby(_SCAN).first().reset_index()
    for table in people:
        scans = _with_covariates(scans, table, ids, name)
    nodes, values = _gridded(long, scans, name)
    if person_column is not None:
        scans = _by_person(scans, person_column)
    scans = scans.drop(columns="sessionID") if (scans["sessionID"] == "").all() else scans
    return TractProfiles(values, scans, nodes, name), files


def bids_ids(path: Path) -> tuple[str, str]:
    """The ``sub-`` and ``ses-`` labels nearest the end of a path; empty where it has none."""
    subject, session = (re.findall(rf"(?<![^\W_]){key}-(?:[^\W_]|\+)+", str(path.absolute())) for key in ("sub", "ses"))
    return subject[-1] if subject else "", session[-1] if session else ""


def _tables_in(path: Path, others: list[Path]) -> list[Path]:
    if not path.is_dir():
        return [path]
    found = sorted(file for file in path.rglob("*") if suffix_of(file) in (".csv", ".tsv", ".xlsx"))
    found = [file for file in found if not file.name.startswith(".") and not any(map(file.samefile, others))]
    usual = [file for file in found if re.search("tractometry|nodes|profiles", file.name, re.IGNORECASE)]
    if not found:
        raise InputError(f"{path}: this folder holds no table. Give one that holds profiles as CSV, TSV or .xlsx.")
    if usual:
        note_dropped(path.name, "tables without tractometry, nodes or profiles in their names", len(found) - len(usual))
    return usual or found


def _check_named_columns(ids: IdColumns, tables: list[Table]) -> None:
    for column in (ids.subject, ids.session):
        if column is not None and not any(table.has(column) for table in tables):
            raise InputError(f"{tables[0].path}: it has no column {column!r}. Use one of {listed(tables[0].columns)}.")


def _ids_from_paths(files: list[Path]) -> list[tuple[str, str] | None]:
    """BIDS labels where every path has one, and otherwise the parts in which the paths differ."""
    if len(files) == 1:
        return [None]
    labels = [bids_ids(file) for file in files]
    if all(subject for subject, _ in labels) and len({subject for subject, _ in labels}) > 1:
        return list(labels)
    stems = [re.sub(r"(?i)^tractometry[_-]|[_-]tractometry$", "", stem_of(file)) for file in files]
    parts = [(*file.absolute().parent.parts, stem) for file, stem in zip(files, stems, strict=True)]
    shared = set.intersection(*map(set, parts))
    own = [list(dict.fromkeys(part for part in path if part not in shared)) for path in parts]
    return [("/".join(names) or stem, "") for names, stem in zip(own, stems, strict=True)]


def _scan_ids(table: Table, ids: IdColumns) -> pd.DataFrame:
    subject, session = ids.subject_in(table), ids.session_in(table)
    if subject is None:
        raise InputError(
            f"{table.path}: none of its columns ({listed(table.columns)}) names the subject. Name it with --id-column."
        )
    return pd.DataFrame({"subjectID": table.filled(subject), "sessionID": table.text(session) if session else ""})


def _with_covariates(scans: pd.DataFrame, table: Table, ids: IdColumns, name: str) -> pd.DataFrame:
    """The scans that the table describes, with its columns."""
    theirs = _scan_ids(table, ids)
    subject = str(ids.subject_in(table))
    by_scan = theirs["subjectID"].duplicated().any() and (theirs["sessionID"] != "").any()
    if by_scan and (scans["sessionID"] != "").any():
        keys = [
            (frame["subjectID"] + " " + frame["sessionID"].str.removeprefix("ses-")).tolist()
            for frame in (scans, theirs)
        ]
    else:
        keys = [scans["subjectID"].tolist(), theirs["subjectID"].tolist()]
    distinct = list(dict.fromkeys(keys[0]))
    ours, matched = match_ids(distinct, keys[1], name, table.path.name)
    rows = pd.Series(keys[0]).map({distinct[left]: right for left, right in zip(ours, matched, strict=True)})
    scans = scans[rows.notna().to_numpy()].reset_index(drop=True)
    covariates = table.frame([subject]).iloc[rows.dropna().astype(int)].reset_index(drop=True)
    covariates = covariates[[own for own in covariates if own not in _SCAN and column_key(own) != column_key(subject)]]
    for column in scans.columns.intersection(covariates.columns):
        if not scans[column].equals(covariates[column]):
            raise InputError(f"{name} and {table.path.name} differ in {column}. Rename or remove it in one of them.")
    return scans.assign(**covariates)


def _by_person(scans: pd.DataFrame, person_column: str) -> pd.DataFrame:
    person = scans[find_column(person_column, list(scans.columns))]
    if person.isna().any():
        raise InputError(f"{listed(scans['subjectID'][person.isna()])} have no {person_column}. Fill it in.")
    return scans.assign(
        subjectID=person.astype(str), sessionID=(scans["subjectID"] + " " + scans["sessionID"]).str.strip()
    )


def _gridded(long: pd.DataFrame, scans: pd.DataFrame, name: str) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    """The nodes of every tract, and each scalar as (scans, nodes)."""
    nodes = pd.concat(
        [_nodes_of(str(tract), ids.unique(), name) for tract, ids in long.groupby("tractID", sort=False)["nodeID"]],
        ignore_index=True,
    )
    scalars = [column for column in long if column not in PLACE]
    if len(scans) * len(nodes) * len(scalars) > MAX_CELLS:
        raise InputError(f"{name}: {len(scans):,} scans by {len(nodes):,} nodes is past the limit. Give fewer tracts.")
    rows = pd.MultiIndex.from_frame(scans[_SCAN]).get_indexer(pd.MultiIndex.from_frame(long[_SCAN]))
    columns = pd.MultiIndex.from_frame(nodes).get_indexer(pd.MultiIndex.from_frame(long[list(nodes)]))
    values = {scalar: np.full((len(scans), len(nodes)), np.nan) for scalar in scalars}
    for scalar, table in values.items():
        table[rows[rows >= 0], columns[rows >= 0]] = long[scalar].to_numpy(float)[rows >= 0]
        note_dropped(name, f"infinite values of {scalar}", int(np.isinf(table).sum()))
        table[np.isinf(table)] = np.nan
    _blank_zero_profiles(values, tract_offsets(nodes), name)
    return nodes, values


def _nodes_of(tract: str, ids: np.ndarray, name: str) -> pd.DataFrame:
    # A node that no scan has is still a gap: its neighbours are not next to each other.
    step = int(np.gcd.reduce(ids - ids.min())) or 1
    numbers = range(ids.min(), ids.max() + 1, step)
    if len(numbers) > MAX_NODES:
        raise InputError(
            f"{name}: the nodes of {tract} run from {ids.min()} to {ids.max()}, past the limit of {MAX_NODES:,} a "
            "tract. Number them in a row, or resample the profiles."
        )
    return pd.DataFrame({"tractID": tract, "nodeID": numbers})


def _blank_zero_profiles(values: dict[str, np.ndarray], offsets: np.ndarray, name: str) -> None:
    """TractSeg writes zeros for a bundle that it did not find."""
    stacked = np.stack(list(values.values()))
    any_zero, any_other = (
        np.logical_or.reduceat(found.any(axis=0), offsets[:-1], axis=1) for found in (stacked == 0, np.abs(stacked) > 0)
    )
    blank = any_zero & ~any_other
    for table in values.values():
        table[np.repeat(blank, np.diff(offsets), axis=1)] = np.nan
    if blank.any():
        note(f"{name}: profiles that are 0 at every node ({blank.sum():,}) count as missing.")
