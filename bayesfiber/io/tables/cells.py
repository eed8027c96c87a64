"""Turn a text file or a workbook into rows of text, whatever its encoding and delimiter."""

import codecs
import csv
import gc
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note
from bayesfiber.io.sources import read_bytes, reading, suffix_of
from bayesfiber.io.tables.workbooks import workbook_rows

MAX_TABLE_BYTES = 2**31
# A spreadsheet runs a cell that starts so, unless an apostrophe comes first.
FORMULA_START = re.compile(r"'*[=+\-@\t\r]")

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE_ROWS = 200
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_CODE_FENCE = re.compile(r"^```\w*(?=[\r\n]|\Z)", re.MULTILINE)


@dataclass(frozen=True)
class Sheet:
    """Rows of trimmed cells, without the blank rows. ``lines`` numbers them as an editor does.

    A workbook has no ``delimiter``. ``quoted`` tells whether the file opens with a quote, as R's do.
    """

    rows: list[list[str]]
    lines: list[int]
    delimiter: str
    quoted: bool = False


def read_rows(
    path: Path, *, limit: int = MAX_TABLE_BYTES, spaces: bool = False, comments: re.Pattern[str] | None = None
) -> Sheet:
    """Read every row. ``spaces`` lets white space part the cells; text that matches ``comments`` is skipped."""
    data = read_bytes(path, limit)
    with reading(path):
        if data.startswith(b"PK\x03\x04"):
            rows = ([_normal(cell) for cell in row] for row in workbook_rows(path, data))
            return _sheet(enumerate(rows, 1), "")
        text = _normal(_decode(path, data))
        del data
        if "```" in text:
            text = _CODE_FENCE.sub("", text)
        if comments:
            text = comments.sub(lambda found: "\n" * found[0].count("\n"), text)
        if declared := re.match(r'"?sep=([^\w"\r\n])"?[,;\t]*(?=[\r\n])', text):
            text, delimiter = text[declared.end() :], declared[1]
        else:
            delimiter = _find_delimiter(path, text, spaces)
        sheet = _sheet(_split(path, text, delimiter), delimiter)
        if "'" in text:
            sheet.rows[:] = [[_unguarded(cell) for cell in row] for row in sheet.rows]
        return replace(sheet, quoted=text.startswith('"'))


@contextmanager
def collector_paused() -> Iterator[None]:
    """Rows hold no cycles, yet the garbage collector's search for them would double the time of a long read."""
    was_running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_running:
            gc.enable()


def column_key(name: str) -> str:
    """A column's name without regard to case, spaces and the marks that stand for spaces."""
    return re.sub(r"[\s_.\-\u200b\ufeff]+", "", name).casefold()


def _sheet(numbered: Iterator[tuple[int, list[str]]], delimiter: str) -> Sheet:
    sheet = Sheet([], [], delimiter)
    for line, row in numbered:
        if any(cells := list(map(str.strip, row))):
            sheet.rows.append(cells)
            sheet.lines.append(line)
    return sheet


def _normal(text: str) -> str:
    """One spelling for what looks the same: macOS stores accents apart, and web pages have no-break spaces."""
    return text if text.isascii() else unicodedata.normalize("NFC", text).replace("\u00a0", " ")


def _unguarded(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and FORMULA_START.match(cell) else cell


def _decode(path: Path, data: bytes) -> str:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: it is an old or locked Excel file. Save it as .xlsx or CSV.")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if encoding == "utf-8" and max(even, odd) > len(data[:400]) / 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
        note(f"{path.name}: it is not UTF-8, so it was read as Western European text (Windows-1252).")
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path}: it is not a text table, or it is damaged. Save it as CSV, TSV or .xlsx.")
    return text


def _find_delimiter(path: Path, text: str, spaces: bool) -> str:
    """The delimiter that gives most rows one width. Ties go against the comma, which also marks decimals."""
    sample = text[: 2**20]
    scores = {delimiter: _score(sample, delimiter) for delimiter in "\t;|,"}
    best = max(scores, key=scores.__getitem__)
    promised = {".tsv": "\t"}.get(suffix_of(path))
    if spaces and (scores[best] < 0.6 or (best != promised and _is_spaced(sample, best))):
        return " "
    # A lone column may hold a stray delimiter.
    return best if sum(best in line for line in sample.splitlines()[:_SAMPLE_ROWS]) > 1 else promised or ","


def _score(sample: str, delimiter: str) -> float:
    # Quotes that break the strict rules hint that another delimiter stands between them.
    for strict in True, False:
        try:
            stream = io.StringIO(sample, newline="")
            reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True, strict=strict)
            rows = list(islice((row for row in reader if any(map(str.strip, row))), _SAMPLE_ROWS))
        except csv.Error:
            continue
        widths = Counter(len(row) for row in rows if len(row) > 1)
        # Ragged rows still speak for their delimiter, though less.
        return (max(widths.values(), default=0) + widths.total()) / (2 * len(rows) or 1) - 0.01 * (not strict)
    return -1


def _is_spaced(sample: str, delimiter: str) -> bool:
    """Whether spaces part the cells although tabs align them, or commas mark their decimals."""
    if delimiter == "\t":
        return bool(re.search(r"\d +\d+\s+\d|\t\t.*\d \d", sample))
    return delimiter == "," and bool(re.search(r"\d,\d+ +-?\d[\d,eE +\r-]*$", sample, re.MULTILINE))


def _split(path: Path, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    if delimiter == " ":
        for line, content in enumerate(text.splitlines(), 1):
            quoted = '"' in content
            yield line, ["".join(word) for word in _WORD.findall(content)] if quoted else content.split()
        return
    # Without a last line of its own, a quote that never closes would swallow the rest in silence.
    reader = csv.reader(io.StringIO(text + "\n\0", newline=""), delimiter=delimiter, skipinitialspace=True)
    start = line = 1
    try:
        for row in reader:
            if row == ["\0"]:
                return
            yield line, row
            start, line = line, reader.line_num + 1
    except csv.Error:
        start = line
    raise InputError(f"{path}: row {start} opens a quote that never closes, or has a huge cell. Correct it.")
