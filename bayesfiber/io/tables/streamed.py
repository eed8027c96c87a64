"""Read a few columns of a table of any length, a piece at a time, as programs write them."""

import io
from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd

from bayesfiber.io.sources import open_source, reading, suffix_of
from bayesfiber.io.tables.cells import FORMULA_START, Sheet, as_text, normal_text, parquet_sheet, split_rows
from bayesfiber.io.tables.files import Table, table_of
from bayesfiber.io.tables.numbers import MISSING

_HEAD_BYTES, _PIECE_BYTES, _PIECE_ROWS = 2**17, 2**23, 2**17


class Irregular(ValueError):
    """The table needs the reader that keeps every cell, which can read it or name the cell at fault."""


def read_head(path: Path) -> Table | None:
    """The first rows, of a Parquet file or of a text file that has more and starts with its header; else None."""
    if suffix_of(path) == ".parquet":
        return table_of(path, parquet_sheet(path, 1000))
    with open_source(path) as source:
        data = source.read(_HEAD_BYTES).tobytes()
    if len(data) < _HEAD_BYTES or b"\0" in data or b"\n" not in data:
        return None
    sheet = split_rows(path, as_text(path, data[: data.rindex(b"\n")]))
    return table_of(path, sheet) if _is_rectangle(sheet) else None


def stream_columns(head: Table, text: Sequence[str], numbers: Sequence[str]) -> Iterator[pd.DataFrame]:
    """The whole table that ``head`` starts: ``text`` as categories, and ``numbers`` as floats."""
    import pyarrow as pa

    types = dict.fromkeys(text, pa.string()) | dict.fromkeys(numbers, pa.float64())
    try:
        with reading(head.path):
            for batch in _batches(head, types):
                columns = {name: batch[name].cast(types[name]) for name in types}
                frame = pd.DataFrame({name: columns[name].to_numpy(zero_copy_only=False) for name in numbers})
                yield frame.assign(
                    **{name: _categories(columns[name].fill_null("").dictionary_encode()) for name in text}
                )
    except pa.ArrowException as error:
        raise Irregular(str(error)) from error


def _is_rectangle(sheet: Sheet) -> bool:
    regular = len(sheet.rows) > 1 and len({len(row) for row in sheet.rows}) == 1
    return regular and sheet.lines[-1] == len(sheet.rows) and sum(map(bool, sheet.rows[0])) > 3


def _batches(head: Table, types: dict) -> Iterator:
    import pyarrow.csv

    if suffix_of(head.path) == ".parquet":
        import pyarrow.parquet

        yield from pyarrow.parquet.ParquetFile(head.path).iter_batches(_PIECE_ROWS, columns=list(types))
        return
    gaps = [spelled for word in MISSING for spelled in (word, word.upper())]
    convert = pyarrow.csv.ConvertOptions(
        column_types=types,
        include_columns=list(types),
        null_values=[*gaps, "NaN"],
        decimal_point=head.decimal_mark or ".",
    )
    with open_source(head.path) as source:
        header = source.line(_HEAD_BYTES)
        while piece := source.read(_PIECE_BYTES).tobytes() + source.line(_HEAD_BYTES):
            parse = pyarrow.csv.ParseOptions(delimiter=head.delimiter)
            rows = pyarrow.csv.read_csv(io.BytesIO(header + piece), parse_options=parse, convert_options=convert)
            yield from rows.combine_chunks().to_batches()


def _categories(encoded: object) -> pd.Categorical:
    cells = encoded.to_pandas().array  # type: ignore[attr-defined]
    clean = [
        cell[1:] if cell[:1] == "'" and FORMULA_START.match(cell) else cell
        for cell in (normal_text(one).strip() for one in cells.categories)
    ]
    if len(set(clean)) < len(clean):
        raise Irregular("A name has two spellings.")
    return cells.rename_categories(clean)
