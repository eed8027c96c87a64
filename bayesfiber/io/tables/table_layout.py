"""Find the header and the columns among the rows of a sheet."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note, note_dropped
from bayesfiber.core.wording import listed
from bayesfiber.io.tables.cells import Sheet, column_key
from bayesfiber.io.tables.numbers import is_number

_MAX_TITLE_ROWS = 100
_INDEX_NAMES = ("", "Unnamed: 0")


def find_columns(
    path: Path, sheet: Sheet, required: Sequence[str], optional: Sequence[str]
) -> tuple[dict[str, Sequence[str]], list[int]]:
    """Each column's cells by name, and the line of each row."""
    if not sheet.rows:
        raise InputError(f"{path}: it is empty. Give a table with a header and rows.")
    start = _find_header(sheet.rows, required)
    header = sheet.rows[start]
    names = _spelled(path, header, [*required, *optional])
    if absent := [name for name in required if name not in names]:
        raise InputError(
            f"{path}: it has no column {listed(map(repr, absent))}; its header has "
            f"{listed(filter(None, header), 30)}. Add or rename the column."
        )
    if all(map(is_number, header)):
        raise InputError(f"{path}: its first row holds only numbers. Add a header that names the columns.")
    if start:
        note(f"{path.name}: its header is in row {sheet.lines[start]}; the rows above it were skipped.")
    rows, lines = _body(path, sheet, start)
    # Between bare commas, an extra cell in every row is more likely a decimal comma.
    if (sheet.quoted or sheet.delimiter != ",") and _has_row_names(header, rows):
        names = ["", *names]
    _even_out(path, sheet.delimiter, rows, lines, len(names))
    columns: dict[str, Sequence[str]] = {}
    for place, (name, cells) in enumerate(zip(names, zip(*rows, strict=True), strict=True)):
        if name in _INDEX_NAMES and (not any(cells) or (not columns and _is_row_index(cells))):
            continue
        name = name or f"column {place + 1}"
        if columns.setdefault(name, cells) != cells:
            raise InputError(f"{path}: two columns are named {name!r}. Rename or remove one.")
    return columns, lines


def _find_header(rows: list[list[str]], required: Sequence[str]) -> int:
    wanted = {column_key(name) for name in required}
    top = rows[:_MAX_TITLE_ROWS]
    filled = [sum(map(bool, row)) for row in rows[: 2 * _MAX_TITLE_ROWS]]
    found = [len(wanted & {column_key(cell.lstrip("#")) for cell in row}) for row in top] if wanted else [0]
    if max(found):
        return max(range(len(top)), key=lambda row: (found[row], filled[row] > 1, -row))
    # A header names nearly every column that the rows fill; a title fills one or two cells.
    usual = Counter(filled).most_common(1)[0][0]
    width = Counter(map(len, rows[: 2 * _MAX_TITLE_ROWS])).most_common(1)[0][0]
    for position, row in enumerate(top):
        if all(map(is_number, row)):
            break
        if row[0].startswith("# ") and not any(map(is_number, rows[min(position + 1, len(rows) - 1)])):
            continue
        if len(row) < width - 1:
            continue
        unnamed_index = not row[0] and filled[position] == usual - 1
        if filled[position] >= max(0.7 * usual, min(usual, 3)) or unnamed_index:
            return position
        if len(row) == usual - 1 > 1 and all(row) and not any(map(is_number, row)):
            return position
    return 0


def _spelled(path: Path, header: list[str], wanted: Sequence[str]) -> list[str]:
    names = [" ".join(name.split()) for name in header]
    keys = [column_key(name.lstrip("#")) for name in names]
    for name in wanted:
        places = [place for place, key in enumerate(keys) if key == column_key(name)]
        if name in names or not places:
            continue
        if len(places) > 1:
            rivals = listed(repr(header[place]) for place in places)
            raise InputError(f"{path}: the columns {rivals} could each be {name!r}. Rename or remove one.")
        if names[places[0]] not in wanted:
            names[places[0]] = name
    return names


def _body(path: Path, sheet: Sheet, start: int) -> tuple[list[list[str]], list[int]]:
    """The rows under the header, without comments and the repeats of the header that joining files leaves."""
    header = sheet.rows[start]
    several = sum(map(bool, header)) > 1
    rows, lines = [], []
    for row, line in zip(sheet.rows[start + 1 :], sheet.lines[start + 1 :], strict=True):
        comment = row[0].startswith("# " if len(row) > 1 else "#") and not any(row[1:])
        if not (several and (comment or row == header)):
            rows.append(row)
            lines.append(line)
    note_dropped(path.name, "comments and repeats of the header", len(sheet.rows) - start - 1 - len(rows))
    if len(rows) > 1 and several and column_key(rows[-1][0]).rstrip(":") in ("total", "totals", "grandtotal"):
        note_dropped(path.name, "a last row of totals", 1)
        del rows[-1], lines[-1]
    if not rows:
        raise InputError(f"{path}: it has a header but no rows. Add the rows.")
    return rows, lines


def _has_row_names(header: list[str], rows: list[list[str]]) -> bool:
    """R's write.table numbers the rows and gives that column no cell in the header."""
    return (
        all(len(row) == len(header) + 1 for row in rows)
        and any(row[-1] for row in rows)
        and all(row[0] == str(number) for number, row in enumerate(rows, 1))
    )


def _even_out(path: Path, delimiter: str, rows: list[list[str]], lines: list[int], width: int) -> None:
    short = []
    for position in [position for position, row in enumerate(rows) if len(row) != width]:
        row = rows[position]
        if any(row[width:]):
            raise InputError(
                f"{path}: row {lines[position]} has {len(row)} cells, but the header has {width}. "
                "Name every column, and quote cells that hold the delimiter."
            )
        if len(row) < width and delimiter:
            short.append(lines[position])
        rows[position] = row[:width] + [""] * (width - len(row))
    if short == lines[-1:] and len(rows) > 1:
        raise InputError(f"{path}: its last row, {short[0]}, stops short, as if truncated. Complete or remove it.")
    if short:
        note(f"{path.name}: these rows stop short, so their last cells count as empty: {listed(short)}.")


def _is_row_index(cells: Sequence[str]) -> bool:
    """Whether the cells are row numbers, perhaps of a sorted or filtered table, and not padded ids."""
    return all(cell.isdecimal() and (cell == "0" or cell[0] != "0") for cell in cells)
