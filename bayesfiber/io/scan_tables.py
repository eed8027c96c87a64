"""The table that lists the scans of a study."""

from pathlib import Path

import numpy as np
import pandas as pd

from bayesfiber.core.errors import InputError
from bayesfiber.io.tables import Table, read_table

NO_GROUP = ("", "n/a", "na", "nan")


def read_scan_table(path: str | Path, trait: str | None = None) -> pd.DataFrame:
    """Columns ``scan`` and ``path``, and those of ``subject``, ``group``, ``connection`` and ``count`` that it has.

    The column named by ``trait`` comes back as ``trait``. A missing group, count or trait is NaN.
    """
    required = ("scan", "path", *([trait] if trait else []))
    optional = [name for name in ("subject", "group", "connection", "count") if name not in required]
    table = read_table(path, required=required, optional=optional)
    frame = pd.DataFrame({"scan": _filled(table, "scan"), "path": table.paths("path")})
    for name in ("subject", "connection"):
        if table.has(name):
            frame[name] = _filled(table, name)
    if table.has("group") and not trait:
        frame["group"] = [None if cell.lower() in NO_GROUP else cell for cell in table.text("group")]
    if trait:
        frame["trait"] = table.numbers(trait)
    if table.has("count"):
        frame["count"] = counts = table.numbers("count")
        for position in np.flatnonzero((counts < 0) | np.isinf(counts) | (counts % 1 > 0))[:1]:
            raise InputError(
                f"{table.where(position)}: the count {counts[position]:g} is not a whole number from 0. Mend it."
            )
    for position in np.flatnonzero(frame.filter(["scan", "connection"]).duplicated())[:1]:
        raise InputError(
            f"{table.where(position)}: the scan {frame['scan'][position]!r} is listed twice. Keep one row."
        )
    sizes = frame["connection"].value_counts() if "connection" in frame else pd.Series({"the table": len(frame)})
    if len(frame) < 2 or sizes.min() < 2:
        where = sizes.idxmin() if len(frame) else "the table"
        raise InputError(f"{path}: {where} has fewer than 2 scans, so there is nothing to compare. List more.")
    return frame


def _filled(table: Table, column: str) -> list[str]:
    cells = table.text(column)
    if "" in cells:
        raise InputError(
            f"{table.where(cells.index(''))}: the column {column} is empty. Fill it in, or remove the row."
        )
    return cells
