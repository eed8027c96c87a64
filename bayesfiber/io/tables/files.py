"""Read and write tables. Cells stay text until a caller asks for numbers."""

import csv
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from bayesfiber.core.arguments import PathLike
from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note
from bayesfiber.core.wording import listed, two_spellings
from bayesfiber.io.output.atomic import atomic_file
from bayesfiber.io.sources import reading, suffix_of
from bayesfiber.io.tables.cells import FORMULA_START, Sheet, column_key, read_rows
from bayesfiber.io.tables.numbers import NumberError, decimal_marks, is_missing, is_number, parse_numbers
from bayesfiber.io.tables.table_layout import find_columns

_SAMPLE_ROWS = 500
_COMMENTS = re.compile(r"^#(?: .*)?$", re.MULTILINE)
_SIGNED_NUMBER = re.compile(r"[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Columns of text. Methods find a column whatever its case and spaces, and errors name the file's row."""

    path: Path
    _cells: dict[str, Sequence[str]]
    _lines: Sequence[int]
    delimiter: str

    @property
    def columns(self) -> tuple[str, ...]:
        """The names in the file's order; required and optional ones are spelled as the caller asked."""
        return tuple(self._cells)

    def __len__(self) -> int:
        return len(self._lines)

    def __repr__(self) -> str:
        return f"<Table {self.path.name!r}: {len(self):,} rows; {listed(self.columns)}>"

    def has(self, column: str) -> bool:
        """Whether the table has this column."""
        return bool(self._matches(column))

    def where(self, position: int) -> str:
        """The start of a message about one row: "scans.csv: row 7"."""
        return f"{self.path}: row {self._lines[position]}"

    def text(self, column: str) -> list[str]:
        """The cells as written, trimmed. An empty cell is ``""``; ``NA`` stays ``"NA"``."""
        return list(self._column(column))

    def filled(self, column: str) -> list[str]:
        """Text that is present in every row."""
        cells = self.text(column)
        if "" in cells:
            raise InputError(f"{self.where(cells.index(''))} has no {column}. Fill it in, or remove the row.")
        return cells

    def names(self, column: str) -> list[str]:
        """Text that is present in every row and may be repeated, each name in one spelling."""
        cells = self.filled(column)
        self.check_spelling(column, cells)
        return cells

    def check_spelling(self, column: str, cells: Iterable[str]) -> None:
        """Refuse two spellings of a name, which would split one subject, group or bundle in two."""
        if alike := two_spellings(cells):
            problem = f"an earlier row spells {alike[0]!r}. Spell it in one way, or give it a name of its own"
            raise self._error(column, self._column(column).index(alike[1]), problem)

    def numbers(self, column: str) -> np.ndarray:
        """Floats, with NaN for empty cells, ``NA``, ``n/a`` and the like."""
        try:
            return parse_numbers(self._column(column), lambda: self.decimal_mark)
        except NumberError as error:
            raise self._error(column, error.position, str(error)) from None

    def integers(self, column: str) -> np.ndarray:
        """Whole numbers, int64. None may be missing."""
        values = self.numbers(column)
        if (broken := (values != np.rint(values)) | (np.abs(values) > 2**53)).any():
            raise self._error(column, int(broken.argmax()), "is not a whole number. Give one in every row")
        return values.astype(np.int64)

    def ids(self, column: str) -> list[str]:
        """Text that is present in every row and different in each."""
        first: dict[str, int] = {}
        for position, cell in enumerate(self.filled(column)):
            if first.setdefault(cell, position) != position:
                problem = f"is repeated from row {self._lines[first[cell]]}. Give each row its own"
                raise self._error(column, position, problem)
        return list(first)

    def paths(self, column: str) -> list[Path]:
        """Existing files or folders. A relative path starts from the table's folder."""
        return [self.path_of(cell, position) for position, cell in enumerate(self.filled(column))]

    def path_of(self, cell: str, position: int) -> Path:
        """The existing file or folder that a cell in this row names."""
        # Windows writes backslashes, and macOS stores accents apart from their letters.
        spellings = cell, cell.replace("\\", "/"), unicodedata.normalize("NFD", cell)
        candidates = (self.path.parent / re.sub("^~(?=/)", lambda _: str(Path.home()), text) for text in spellings)
        if (found := next(filter(os.path.exists, candidates), None)) is None:
            raise InputError(
                f"{self.where(position)}: {cell[:200]} does not exist. Paths start from the table's folder, "
                f"{self.path.parent.absolute()}."
            )
        return found

    def frame(self, text_columns: Collection[str] = ()) -> pd.DataFrame:
        """Every column: floats where all cells are numbers or missing, and otherwise text with NaN for missing.

        ``text_columns``, such as ids, stay exactly as written.
        """
        as_text = {name for column in text_columns for name in self._matches(column)}
        return pd.DataFrame(
            {name: self.text(name) if name in as_text else self._converted(name) for name in self.columns}
        )

    def _converted(self, column: str) -> np.ndarray | list[str | float]:
        cells = self._cells[column]
        try:
            return self.numbers(column)
        except InputError as error:
            counts = Counter(filter(None, levels(cells)))
            if sum(count for cell, count in counts.items() if is_number(cell)) > counts.total() / 2:
                note(f"{error} Until then, that column counts as text.")
            spellings = Counter(map(column_key, counts))
            if alike := [repr(cell) for cell in counts if spellings[column_key(cell)] > 1 and cell[0].isalpha()]:
                note(f"{self.path.name}: in {column}, these look alike but count as different: {listed(alike)}.")
            return [cell if cell in counts else np.nan for cell in cells]

    @cached_property
    def decimal_mark(self) -> str | None:
        """The one that the table's numbers show; None if they show none, or both."""
        if not self.delimiter:
            return "."  # A workbook's numbers reach us with points.
        marks = decimal_marks({cell for cells in self._cells.values() for cell in cells[:_SAMPLE_ROWS]})
        if len(marks) == 1:
            return marks.pop()
        return None

    def _matches(self, column: str) -> list[str]:
        if column in self._cells:
            return [column]
        return [name for name in self._cells if column_key(name) == column_key(column)]

    def _column(self, column: str) -> Sequence[str]:
        matches = self._matches(column)
        if len(matches) != 1:
            raise InputError(
                f"{self.path}: it has no column {column!r}. Use one of its columns: {listed(self.columns, 30)}."
            )
        return self._cells[matches[0]]

    def _error(self, column: str, position: int, problem: str) -> InputError:
        cell = self._column(column)[position][:200]
        return InputError(f"{self.where(position)} has {cell!r} for {column}, which {problem}.")


def read_table(path: PathLike, *, required: Sequence[str] = (), optional: Sequence[str] = ()) -> Table:
    """Read a CSV, TSV, .xlsx or Parquet table, gzipped or not, in any usual encoding and delimiter.

    Titles above the header, blank rows and an unnamed column of row numbers are skipped. Any other column
    without a name is called ``column 1``, ``column 2``... by its place. Columns that match ``required`` or
    ``optional``, whatever their case and spaces, take those spellings.
    """
    path = Path(path)
    with reading(path):
        sheet = read_rows(path)
        if (suffix_of(path) == ".txt" or (required and len(required) + len(optional) > 1)) and all(
            len(row) == 1 for row in sheet.rows
        ):
            sheet = read_rows(path, spaces=True)
        elif suffix_of(path) == ".txt" and sheet.rows and sheet.rows[0][0].startswith("# "):
            sheet = read_rows(path, spaces=True, comments=_COMMENTS)  # As TractSeg's subjects.txt is.
        return table_of(path, sheet, required, optional)


def table_of(path: Path, sheet: Sheet, required: Sequence[str] = (), optional: Sequence[str] = ()) -> Table:
    """The table in the rows of the file ``path``."""
    return Table(path, *find_columns(path, sheet, required, optional), sheet.delimiter)


def levels(cells: Sequence[str]) -> list[str | None]:
    """Categories, with None for missing cells. Beside a ``+``, a ``-`` is a category too."""
    signs = ("-", "–") if "+" in cells else ()
    return [None if is_missing(cell) and cell not in signs else cell for cell in cells]


def write_table(frame: pd.DataFrame, path: PathLike, *, force: bool = False) -> None:
    """Write the columns as UTF-8 CSV, or TSV by the suffix, with empty cells for missing values.

    Text that a spreadsheet would run as a formula gets a leading apostrophe, which `read_table` removes.
    """
    path = Path(path)
    safe = frame.set_axis(range(frame.shape[1]), axis=1)
    texts = list(frame.columns)
    for position in safe.columns:
        if not pd.api.types.is_numeric_dtype(safe[position]):
            cells = safe[position].astype(object)
            texts.extend(distinct := cells.dropna().unique())
            if guards := {cell: guard for cell in distinct if (guard := _guarded(cell)) != cell}:
                safe[position] = cells.map(guards).where(cells.isin(list(guards)), cells)
    # Quotes keep text that holds another delimiter from being split there.
    quoting = csv.QUOTE_NONNUMERIC if any(re.search("[;|\t]", str(text)) for text in texts) else csv.QUOTE_MINIMAL
    with atomic_file(path, force=force) as temporary:
        safe.to_csv(
            temporary,
            sep="\t" if suffix_of(path) == ".tsv" else ",",
            header=[str(_guarded(name)) for name in frame.columns],
            index=False,
            quoting=quoting,
            lineterminator="\n",
        )


def write_table_parts(parts: Iterable[pd.DataFrame], path: Path) -> None:
    """Write frames with the same columns as one CSV file, holding one at a time. Text is guarded as above."""
    with atomic_file(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        for position, part in enumerate(parts):
            rows = part.astype(object).where(part.notna(), "").itertuples(index=False, name=None)
            writer.writerows(map(_guarded, row) for row in ([part.columns, *rows] if position == 0 else rows))


def _guarded(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    # A bare carriage return would start a new row, and so a new cell, in a spreadsheet.
    text = cell.replace("\r\n", "\n").replace("\r", "\n")
    # An apostrophe before -0.5 would turn its column into text in every other program.
    runs = FORMULA_START.match(text.lstrip()) and not _SIGNED_NUMBER.fullmatch(text)
    return f"'{text.lstrip()}" if runs else text
