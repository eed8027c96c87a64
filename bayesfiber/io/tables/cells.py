"""Turn a text file or a workbook into rows of text, whatever its encoding and delimiter."""

import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain, repeat
from pathlib import Path

import pandas as pd
from charset_normalizer import from_bytes

from bayesfiber.core.errors import InputError
from bayesfiber.io.sources import read_bytes, reading, suffix_of
from bayesfiber.io.tables.workbooks import MAX_CELLS, workbook_rows

MAX_TABLE_BYTES = 2**28
# A spreadsheet runs a cell that starts so, unless an apostrophe comes first.
FORMULA_START = re.compile(r"'*[=+\-@\t\r]")

# Among all code pages, a few accented names are too little to go by.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
_QUOTED = re.compile(r'(?<![^,;|\s])"(?:[^"]|"")*+"')


@dataclass(frozen=True)
class Sheet:
    """Rows of trimmed cells, without the blank rows. ``lines`` numbers them as an editor does.

    A workbook has no ``delimiter``. ``quoted`` tells whether the file opens with a quote, as R's do.
    """

    rows: list[list[str]]
    lines: list[int]
    delimiter: str
    quoted: bool = False


def as_text(path: Path, data: bytes) -> str:
    """Bytes of the file ``path`` as text, with ``\\n`` between its lines."""
    # Numbers and ids look like noise to its measures of language, so only whether the bytes decode may count.
    decoded = from_bytes(data, cp_isolation=_ENCODINGS, threshold=100, steps=1, chunk_size=1).best()
    if decoded is None or "\0" in (text := str(decoded)):
        raise InputError(f"{path}: it is not a text table, or it is damaged. Save it as CSV (UTF-8), TSV or .xlsx.")
    return normal_text(text).replace("\r\n", "\n").replace("\r", "\n")


def read_rows(
    path: Path, *, limit: int = MAX_TABLE_BYTES, spaces: bool = False, comments: re.Pattern[str] | None = None
) -> Sheet:
    """Read every row. ``spaces`` lets white space part the cells; text that matches ``comments`` is skipped."""
    if suffix_of(path) == ".parquet":
        return parquet_sheet(path)
    data = read_bytes(path, limit)
    with reading(path):
        if data.startswith(b"PK\x03\x04"):
            return _sheet(([normal_text(cell) for cell in row] for row in workbook_rows(path, data)), "")
        text = as_text(path, data)
        return split_rows(
            path, comments.sub(lambda found: "\n" * found[0].count("\n"), text) if comments else text, spaces
        )


def parquet_sheet(path: Path, rows: int | None = None) -> Sheet:
    """A Parquet table as text; or only its first ``rows``."""
    import pyarrow as pa
    import pyarrow.parquet

    with reading(path):
        try:
            file = pyarrow.parquet.ParquetFile(path)
            if rows is None and file.metadata.num_rows * file.metadata.num_columns > MAX_CELLS:
                raise InputError(f"{path}: it has over {MAX_CELLS:,} cells, which only long profiles may have.")
            table = file.read() if rows is None else next(file.iter_batches(rows), file.schema_arrow.empty_table())
            names = [name for name in table.schema.names if not name.startswith("__index_level_")]
            columns = [table[name].cast(pa.string()).fill_null("").to_pylist() for name in names]
        except pa.ArrowException as error:
            raise InputError(f"{path}: it is not a sound Parquet table of text and numbers ({error}).") from error
    return _sheet([names, *map(list, zip(*columns, strict=True))], "")


def split_rows(path: Path, text: str, spaces: bool = False) -> Sheet:
    """The cells of the text of the file ``path``."""
    if declared := re.match(r'"?sep=([^\w"\n])"?[,;\t]*(?=\n)', text):
        text = text[declared.end() :]
    bare = _QUOTED.sub("q", text).split("\n")
    delimiter = declared[1] if declared else _find_delimiter(path, bare, spaces)
    # pandas fills short rows up, so their own lengths are counted here.
    widths = [len(line.split(None if delimiter == " " else delimiter)) for line in bare]
    if not text.strip() or max(widths) * len(widths) > max(20 * len(text), 2**20):
        return Sheet([], [], delimiter)
    try:
        cells = pd.read_csv(
            io.StringIO(text),
            sep=r"\s+" if delimiter == " " else delimiter,
            names=range(max(widths)),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        row = next((f"row {number}" for number, line in enumerate(bare, 1) if '"' in line), "a row")
        raise InputError(f"{path}: {row} opens a quote that never closes. Correct it.") from error
    rows = zip(cells.to_numpy().tolist(), chain(widths, repeat(None)), strict=False)
    return _sheet((row if any(row[width:]) else row[:width] for row, width in rows), delimiter, text.startswith('"'))


def column_key(name: str) -> str:
    """A column's name without regard to case, spaces and the marks that stand for spaces."""
    return re.sub(r"[\s_.\-\u200b\ufeff]+", "", name).casefold()


def _sheet(rows: Iterable[list[str]], delimiter: str, quoted: bool = False) -> Sheet:
    sheet = Sheet([], [], delimiter, quoted)
    for line, row in enumerate(rows, 1):
        if any(cells := list(map(str.strip, row))):
            sheet.rows.append([cell[1:] if cell[:1] == "'" and FORMULA_START.match(cell) else cell for cell in cells])
            sheet.lines.append(line)
    return sheet


def normal_text(text: str) -> str:
    """One spelling for what looks the same: macOS stores accents apart, and web pages have no-break spaces."""
    return text if text.isascii() else unicodedata.normalize("NFC", text).replace("\u00a0", " ")


def _find_delimiter(path: Path, lines: list[str], spaces: bool) -> str:
    """The delimiter that gives most rows one width. Ties go against the comma, which also marks decimals."""
    sample = [line for line in lines[:200] if line.strip()]
    counts = {mark: Counter(line.count(mark) for line in sample if mark in line) for mark in "\t;|,"}
    # Ragged rows still speak for their delimiter, though less.
    scores = {mark: max(found.values(), default=0) + found.total() for mark, found in counts.items()}
    best, promised = max(scores, key=scores.__getitem__), {".tsv": "\t"}.get(suffix_of(path))
    # Spaces may part the cells although tabs align them, or commas mark their decimals.
    spaced = {"\t": r"\d +\d+\s+\d|\t\t.*\d \d", ",": r"\d,\d+ +-?\d[\d,eE +-]*$"}.get(best if best != promised else "")
    if spaces and (scores[best] < 1.2 * len(sample) or (spaced and any(re.search(spaced, line) for line in sample))):
        return " "
    # A lone column may hold a stray delimiter.
    return best if counts[best].total() > 1 else promised or ","
