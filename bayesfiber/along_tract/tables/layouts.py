"""Tell the layouts of profile tables apart, and read each into the same long form."""

import re

import numpy as np
import pandas as pd

from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note
from bayesfiber.core.wording import listed
from bayesfiber.io.tables.files import Table
from bayesfiber.studies.covariates import IdColumns, first_column
from bayesfiber.studies.tract_profiles import UNNAMED

TRACT_COLUMNS = ("tractID", "tract", "bundle")
NODE_COLUMNS = ("nodeID", "node")
PLACE = ["subjectID", "sessionID", "tractID", "nodeID"]

_NUMBERED = re.compile(r"(.*?)[\s._:-]*(\d{1,6})")
_SHORTEST_RUN = 5


def read_layout(table: Table, ids: IdColumns, scan: tuple[str, str] | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each value, under ``PLACE`` and the scalars, and a row for each scan with its covariates.

    ``scan`` is the subject and session of a file that names none.
    """
    subject, session = ids.subject_in(table), ids.session_in(table)
    tract, node = first_column(table, TRACT_COLUMNS), first_column(table, NODE_COLUMNS)
    if not len(table):
        raise InputError(f"{table.path}: it has no rows. Give a table of profiles.")
    if subject is not None:
        scan_ids = {"subjectID": table.filled(subject), "sessionID": table.text(session) if session else ""}
        rows = pd.DataFrame(scan_ids)
    elif scan is not None:
        rows = pd.DataFrame({"subjectID": scan[0], "sessionID": scan[1]}, index=range(len(table)))
    else:
        raise InputError(
            f"{table.path}: none of its columns ({listed(table.columns)}) names the subject. Name it with "
            "--id-column; or, if each subject has a file, give all the files."
        )
    # The session stays among the other columns, since a formula may use it.
    others = table.frame([name for name in (subject, tract) if name])
    others = others.drop(columns=[name for name in (subject, tract, node) if name])
    if tract is not None:
        rows["tractID"] = table.filled(tract)
    if node is not None and (tract or subject):
        return _long(table, rows.assign(nodeID=table.integers(node)), others)
    if subject or tract:
        return _row_for_each_scan(table, rows, others)
    return _column_for_each_tract(table, rows, list(others))


def _long(table: Table, rows: pd.DataFrame, others: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """AFQ's layout."""
    if "tractID" not in rows:
        if rows.duplicated().any():
            raise InputError(f"{table.path}: a scan's nodes are repeated. Tell them apart in a column tractID.")
        rows["tractID"] = "tract"
    scans = _scans(rows, others)
    varying = [name for name in others if name not in scans]
    numeric = [name for name in varying if others[name].dtype.kind == "f"]
    for name in varying:
        if name not in numeric and pd.to_numeric(others[name].head(1000), errors="coerce").notna().mean() > 0.5:
            table.numbers(name)  # A scalar with a stray word: this raises the error that names the row.
    # Where nothing varies along the tracts, any column of numbers may be the scalar.
    numeric = numeric or [name for name in others if others[name].dtype.kind == "f" and name != "sessionID"]
    if not numeric:
        raise InputError(f"{table.path}: no column holds a scalar. Add one, such as fa.")
    return rows.join(others[numeric]), scans


def _row_for_each_scan(table: Table, rows: pd.DataFrame, others: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Columns such as cca_1, cca_2; or, beside a column of tracts, node_1, node_2."""
    runs: dict[str, dict[str, int]] = {}
    for name in others:
        if match := _NUMBERED.fullmatch(name):
            runs.setdefault(match[1], {})[name] = int(match[2])
    shortest = min(_SHORTEST_RUN, max(map(len, runs.values()), default=0))
    if shortest < 2:
        raise InputError(
            f"{table.path}: it holds no profiles. Give the columns subjectID, tractID, nodeID and a scalar; or "
            "a row for each scan, with numbered columns such as cst_1, cst_2."
        )
    runs = {prefix: run for prefix, run in runs.items() if len(run) >= shortest}
    if "tractID" in rows and len(runs) > 1:
        parts = [_melted(table, rows, run, prefix).set_index(PLACE) for prefix, run in runs.items()]
        refuse_repeats(parts[0].reset_index(), str(table.path))
        long = pd.concat(parts, axis=1).reset_index()
    else:
        named = {prefix: rows if "tractID" in rows else rows.assign(tractID=prefix or "tract") for prefix in runs}
        long = pd.concat([_melted(table, named[prefix], run, UNNAMED) for prefix, run in runs.items()])
    if "tractID" not in rows:
        spans = (f"{next(iter(run))} to {next(reversed(run))}" for run in runs.values())
        note(f"{table.path.name}: these columns were read as tracts: {listed(spans)}.")
    return long, _scans(rows, others.drop(columns=[name for run in runs.values() for name in run]))


def _melted(table: Table, rows: pd.DataFrame, run: dict[str, int], scalar: str) -> pd.DataFrame:
    long = rows.merge(pd.DataFrame({"nodeID": list(run.values())}), how="cross")
    return long.assign(**{scalar: np.column_stack([table.numbers(name) for name in run]).ravel()})


def _column_for_each_tract(table: Table, rows: pd.DataFrame, tracts: list[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """TractSeg's layout: one scan, with a row for each node."""
    node = first_column(table, NODE_COLUMNS)
    numbered = rows.assign(nodeID=table.integers(node) if node else np.arange(len(rows)))
    long = pd.DataFrame({"tractID": tracts}).merge(numbered, how="cross")
    return long.assign(**{UNNAMED: np.concatenate([table.numbers(name) for name in tracts])}), rows.head(1)


def _scans(rows: pd.DataFrame, others: pd.DataFrame) -> pd.DataFrame:
    """Each scan once, with the columns that have one value a scan."""
    by_scan = others.drop(columns="sessionID", errors="ignore").groupby([rows["subjectID"], rows["sessionID"]])
    scans = by_scan.first().loc[:, (by_scan.nunique() <= 1).all()]
    return scans.reset_index()


def refuse_repeats(long: pd.DataFrame, source: str) -> None:
    """Stop if one scan has two values at a node."""
    repeated = long[long.duplicated(PLACE)]
    if len(repeated):
        subject, session, tract, node = repeated.iloc[0][PLACE]
        raise repeat_error(source, subject, session, tract, node)


def repeat_error(source: str, subject: str, session: str, tract: str, node: int) -> InputError:
    """For a scan that has two values at a node."""
    return InputError(
        f"{source}: subject {subject}{f', session {session},' if session else ''} is repeated at node {node} of "
        f"{tract}. Remove the repeat; or, for repeated scans, tell them apart in a column sessionID or the one "
        "named by --session-column."
    )
