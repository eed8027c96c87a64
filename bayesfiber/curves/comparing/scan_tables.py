"""The table that lists the scans of a study."""

import numpy as np
import pandas as pd

from bayesfiber.core.arguments import PathLike
from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import collect_notes, note_dropped
from bayesfiber.core.wording import listed
from bayesfiber.io.tables.files import Table, levels, read_table


def read_scan_table(path: PathLike, trait: str | None = None) -> pd.DataFrame:
    """Columns ``scan`` and ``path``, and those of ``subject``, ``group``, ``connection`` and ``count`` that it has.

    The column named by ``trait`` comes back as ``trait``. A missing group, count or trait is NaN. Any other
    columns follow, for a formula.
    """
    required = ("scan", "path", *([trait] if trait else []))
    optional = [name for name in ("subject", "group", "connection", "count") if name not in required]
    table = read_table(path, required=required, optional=optional)
    frame = pd.DataFrame({"scan": table.filled("scan"), "path": table.paths("path")})
    for name in filter(table.has, ("subject", "connection")):
        frame[name] = table.names(name)
    if table.has("group") and not trait:
        frame["group"] = levels(table.text("group"))
        table.check_spelling("group", frame["group"].dropna())
    if trait:
        frame["trait"] = table.numbers(trait)
    if table.has("count"):
        frame["count"] = counts = table.numbers("count")
        if (wrong := (counts < 0) | (counts % 1 > 0)).any():
            where = table.where(int(wrong.argmax()))
            raise InputError(f"{where}: the count {counts[wrong][0]:g} is not a whole number from 0. Mend it.")
    # A formula checks the columns that it uses, and the others are nobody's concern.
    with collect_notes():
        frame = frame.join(table.frame().drop(columns=[*frame.columns, "group"], errors="ignore"))
    _check_rows_agree(table, frame)
    return _comparable(table, frame)


def _check_rows_agree(table: Table, frame: pd.DataFrame) -> None:
    if (repeated := frame.filter(["scan", "connection"]).duplicated()).any():
        row = repeated.idxmax()
        raise InputError(f"{table.where(row)}: the scan {frame['scan'][row]!r} is listed twice. Keep one row.")
    for name in frame.columns.intersection(["subject", "group"]):
        distinct = frame[["scan", name]].drop_duplicates()
        if (second := distinct["scan"].duplicated()).any():
            row = second.idxmax()
            raise InputError(
                f"{table.where(row)} gives the scan {frame['scan'][row]!r} another {name} than an earlier row. "
                "Give it the same in every connection."
            )


def _comparable(table: Table, frame: pd.DataFrame) -> pd.DataFrame:
    """Tables from ``connectome`` list only the connections that a scan has, so a rare one may have a single row."""
    connection = frame["connection"] if "connection" in frame else np.zeros(len(frame))
    alone = frame.groupby(connection)["scan"].transform("size") < 2
    if alone.all():
        what = "each connection" if "connection" in frame else "the table"
        raise InputError(f"{table.path}: {what} has fewer than 2 scans, so there is nothing to compare. List more.")
    if alone.any():
        note_dropped(table.path.name, f"connections with one scan ({listed(connection[alone], 5)})", alone.sum())
    return frame[~alone].reset_index(drop=True)
