"""Read a table that gives streamlines their bundles, such as ``cluster`` and ``segment`` write."""

from itertools import filterfalse

import numpy as np
import pandas as pd

from bayesfiber.core.arguments import PathLike
from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.core.wording import listed
from bayesfiber.io.tables.files import Table, read_table
from bayesfiber.io.tables.numbers import is_missing

UNASSIGNED = "unassigned"


def read_streamline_labels(path: PathLike, tracts: Tractogram) -> tuple[np.ndarray, np.ndarray | None]:
    """The bundle of each of ``tracts``, empty where it has none; and its probability, if the table has that column."""
    table = read_table(path, required=["streamline"], optional=["bundle", "cluster", "probability"])
    index = table.integers("streamline")
    if (outside := (index < 0) | (index >= tracts.source_count)).any():
        raise InputError(
            f"{table.where(int(outside.argmax()))} has the streamline {index[outside][0]}, but {tracts.name} "
            f"has only 0 to {tracts.source_count - 1}. Give the labels of this tractogram, counting from 0."
        )
    if (repeated := pd.Index(index).duplicated()).any():
        where = table.where(int(repeated.argmax()))
        raise InputError(f"{where} repeats the streamline {index[repeated][0]}. Give each streamline one row.")
    if len(index) < tracts.source_count:
        note(f"{table.path.name}: it labels {len(index):,} of the {tracts.source_count:,} streamlines.")
    rows = pd.Index(index).get_indexer(tracts.index)
    names = np.array([*_names(table), ""], object)[rows]
    return names, np.append(table.numbers("probability"), np.nan)[rows] if table.has("probability") else None


def _names(table: Table) -> list[str]:
    if table.has("bundle"):
        cells = table.text("bundle")
        names = {cell: cell for cell in cells}
        table.check_spelling("bundle", filterfalse(is_missing, names))
    elif table.has("cluster"):
        cells = table.text("cluster")
        names = {cell: f"cluster_{cell.removesuffix('.0')}" for cell in set(cells)}
    else:
        raise InputError(
            f"{table.path}: it has no column 'bundle'; its header has {listed(table.columns)}. Add or rename it."
        )
    names |= {cell: "" for cell in names if is_missing(cell) or cell == UNASSIGNED}
    return [names[cell] for cell in cells]
