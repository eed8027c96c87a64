"""Stream AFQ's long table, keeping only the columns that a question needs."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesfiber.along_tract.tables.grid import Gathered
from bayesfiber.along_tract.tables.layouts import NODE_COLUMNS, TRACT_COLUMNS
from bayesfiber.io.tables.cells import column_key
from bayesfiber.io.tables.files import Table, levels
from bayesfiber.io.tables.streamed import Irregular, stream_columns
from bayesfiber.studies.covariates import SCAN, IdColumns, first_column
from bayesfiber.studies.relatives import FAMILY_KEYS


@dataclass(frozen=True)
class Wanted:
    """The scalars of a question, and all its text, in which any covariate that it needs is named."""

    scalars: Collection[str]
    text: str

    def is_scalar(self, column: str) -> bool:
        return column_key(column) in map(column_key, self.scalars)

    def is_covariate(self, column: str) -> bool:
        named = column_key(column) in FAMILY_KEYS or column_key(column) in column_key(self.text)
        return named and not self.is_scalar(column)


def is_long(head: Table, ids: IdColumns) -> bool:
    """Whether the table names the subject, the tract and the node of each row."""
    return all([ids.subject_in(head), first_column(head, TRACT_COLUMNS), first_column(head, NODE_COLUMNS)])


def stream_long(head: Table, ids: IdColumns, wanted: Wanted | None) -> tuple[Gathered, pd.DataFrame]:
    """The values, and a row for each scan with the columns that have one value a scan."""
    found = (
        ids.subject_in(head),
        ids.session_in(head),
        first_column(head, TRACT_COLUMNS),
        first_column(head, NODE_COLUMNS),
    )
    places = {own: ours for own, ours in zip(found, [*SCAN, "tractID", "nodeID"], strict=True) if own}
    kinds = head.frame(list(places)).dtypes.drop(list(places))
    numeric = [str(name) for name, kind in kinds.items() if kind.kind == "f"]
    if wanted and sum(map(wanted.is_scalar, numeric)) < len(wanted.scalars):
        wanted = None  # So that a message can list all that the table holds.
    scalars = [name for name in numeric if not wanted or wanted.is_scalar(name)]
    steady = [str(name) for name in kinds.index if not wanted or wanted.is_covariate(str(name))]
    text = [*(name for name in steady if name not in numeric), *list(places)[:-1]]
    gathered, seen = Gathered(str(head.path.name)), []
    for piece in stream_columns(head, text, list({*scalars, *steady, found[3] or ""} - set(text))):
        piece = piece.rename(columns=places).assign(**{} if found[1] else {"sessionID": ""})
        if (piece["nodeID"] % 1 != 0).any() or any(
            "" in piece[name].cat.categories for name in ("subjectID", "tractID")
        ):
            raise Irregular("A row lacks its subject, its tract or its node.")
        scan = gathered.add(piece[[*SCAN, "tractID", "nodeID", *scalars]])
        steady = [name for name in steady if _one_a_scan(piece[name], scan)]
        seen.append(piece[[*SCAN, *steady]].iloc[np.unique(scan, return_index=True)[1]].astype(object))
    rows = pd.concat([part[[*SCAN, *steady]] for part in seen])
    steady = [name for name in steady if rows.groupby(SCAN)[name].nunique(dropna=False).max() == 1]
    scans = rows.drop_duplicates(SCAN)[[*SCAN, *steady]].astype(dict.fromkeys(SCAN, str))
    if found[1] not in (None, "sessionID"):  # A formula may use it.
        scans[found[1]] = scans["sessionID"]
    if not wanted and set(scalars) - set(steady):
        gathered.forget(steady)
    return gathered, scans.assign(**{name: _converted(scans[name]) for name in scans.columns.drop(SCAN)})


def _one_a_scan(column: pd.Series, scan: np.ndarray) -> bool:
    codes = pd.factorize(column)[0]
    last = np.zeros(int(scan.max()) + 1, codes.dtype)
    last[scan] = codes
    return bool((last[scan] == codes).all())


def _converted(column: pd.Series) -> pd.Series:
    cells = pd.Series(levels(column.tolist()) if isinstance(column.iloc[0], str) else column.array, column.index)
    numbers = pd.to_numeric(cells, errors="coerce").astype(float)
    return numbers if numbers.count() == cells.count() else cells
