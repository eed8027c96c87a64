"""Find the square matrix, and its names, in a text file or a workbook."""

import re
from itertools import pairwise
from pathlib import Path

import numpy as np

from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note
from bayesfiber.core.wording import listed
from bayesfiber.io.tables.cells import read_rows
from bayesfiber.io.tables.numbers import NumberError, is_missing, is_number, parse_numbers

_MAX_BYTES = 2**29
_CORNER_WORD = re.compile(r"(?!inf)[^\W\d]+", re.IGNORECASE)
_LEADING_COMMENTS = re.compile(r"\A(?:\s*+#[^\r\n]*+)++")


def read_text_matrix(path: Path) -> tuple[np.ndarray, list[str] | None]:
    """The numbers as stored, and the names from the header, the first column or both."""
    sheet = read_rows(path, limit=_MAX_BYTES, spaces=True, comments=_LEADING_COMMENTS)
    rows, lines = sheet.rows, sheet.lines
    if len(rows) < 2:
        raise InputError(f"{path}: it holds no matrix. Give a square table of two or more rows.")
    start = _count_titles(rows)
    rows, lines = _rectangle(path, rows[start:], lines[start:], ragged=not sheet.delimiter), lines[start:]
    has_header, has_labels = _find_names(path, rows)
    body = [row[has_labels:] for row in rows[has_header:]]
    size = len(body)
    try:
        cells = [cell for row in body for cell in row]
        matrix = parse_numbers(cells, lambda: None).reshape(size, size)
    except NumberError as error:
        where = f"row {lines[has_header + error.position // size]}"
        raise InputError(f"{path}: {where} has {cells[error.position][:200]!r}, which {error}.") from None
    across = rows[0][has_labels:] if has_header else None
    down = [row[0] for row in rows[has_header:]] if has_labels else None
    if has_header != has_labels and not _mostly_words(across or down or []):
        note(f"{path.name}: its first {'row' if has_header else 'column'} was taken as the regions' numbers.")
    if across and down and across != down:
        if sorted(across) == sorted(down):
            places = {name: place for place, name in enumerate(across)}
            return matrix[:, [places[name] for name in down]], down
        if _counts_up(down) or _counts_up(across):
            return matrix, across if _counts_up(down) else down
        if list(map(_letters, across)) != list(map(_letters, down)):
            odd = listed(sorted(set(across) ^ set(down)))
            raise InputError(f"{path}: its rows and columns have other names: {odd}. Use the same for both.")
    return matrix, down or across


def _is_value(cell: str) -> bool:
    return is_missing(cell) or is_number(cell)


def _count_titles(rows: list[list[str]]) -> int:
    count = 0
    while count < len(rows) - 2 and _is_title(rows[count], rows[count + 1], len(rows[-1])):
        count += 1
    return count


def _is_title(row: list[str], below: list[str], width: int) -> bool:
    """A row with words that stands above the header, or is too short to be the header or a row of the matrix."""
    if all(map(_is_value, row)) or (len(row) == width and below[0] == row[1 % width] != ""):
        return False
    if sum(map(bool, row)) == 1 or len(row) < width - 1:
        return True
    return _mostly_words(below[1:]) or (_mostly_words(row) and len(row) > len(below) + 1)


def _rectangle(path: Path, rows: list[list[str]], lines: list[int], ragged: bool) -> list[list[str]]:
    widths = [len(row) for row in rows]
    width = max(widths)
    if widths[0] == width - 1 and set(widths[1:]) == {width} and len(rows) == width:
        rows = [["", *rows[0]], *rows[1:]]  # R leaves out the corner.
    elif widths == list(range(len(rows), 0, -1)) and not ragged:
        rows = [[""] * (width - len(row)) + row for row in rows]
    elif ragged or widths == list(range(1, len(rows) + 1)):
        rows = [row + [""] * (width - len(row)) for row in rows]
    elif len(set(widths)) > 1:
        usual = max(set(widths), key=widths.count)
        odd = next(position for position, cells in enumerate(widths) if cells != usual)
        raise InputError(
            f"{path}: row {lines[odd]} has {widths[odd]} cells, but most rows have {usual}. "
            "Give a square table; the file may be truncated."
        )
    # Delimiters at the ends of the lines, and a sheet's empty margin.
    while len(rows[0]) > len(rows) and not any(row[-1] for row in rows):
        rows = [row[:-1] for row in rows]
    while len(rows[0]) > len(rows) and not any(row[0] for row in rows):
        rows = [row[1:] for row in rows]
    return rows


def _find_names(path: Path, rows: list[list[str]]) -> tuple[bool, bool]:
    """Whether the first row, and the first column, hold names. Names may be numbers."""
    top, side = rows[0], [row[0] for row in rows]
    height, width = len(side), len(top)
    if height == width + 1 and _could_be_names(top) and not _mostly_words(side):
        return True, False
    if width == height + 1 and _could_be_names(side) and not _mostly_words(top):
        return False, True
    if height != width or height < 2:
        raise InputError(
            f"{path}: it has {height:,} rows and {width:,} columns, so it is not a square matrix. "
            "Give one row and one column for each region; the file may be truncated."
        )
    corner, across, down = top[0], top[1:], side[1:]
    mirrored = len(set(across)) == len(across) and sorted(across) == sorted(down)
    if mirrored and _CORNER_WORD.fullmatch(corner) and not is_missing(corner):
        return True, True
    if _mostly_words(across) or _mostly_words(down):
        if mirrored or (_could_be_names(across) and _could_be_names(down)):
            return True, True
        raise InputError(f"{path}: without its names it is not a square matrix. The file may be truncated.")
    # Numbered regions under an empty corner, unless that is the first cell of a missing diagonal.
    hollow = all(is_missing(row[place]) for place, row in enumerate(rows))
    numbered = mirrored and not hollow and all(map(str.isdecimal, across))
    named = not is_number(corner) and (numbered or (_counts_up(across) and _counts_up(down)))
    if corner == "0" and height > 5 and across == down and _could_be_names(across):
        raise InputError(
            f"{path}: its first row and column rise like region numbers, but its corner is 0. "
            "If they are names, empty the corner; if they are values, write it as 0.0."
        )
    return named, named


def _could_be_names(cells: list[str]) -> bool:
    if _mostly_words(cells):
        return True
    return all(map(str.isdecimal, cells)) and all(int(a) < int(b) for a, b in pairwise(cells))


def _mostly_words(cells: list[str]) -> bool:
    return sum(not _is_value(cell) for cell in cells) > len(cells) / 2


def _counts_up(cells: list[str]) -> bool:
    """Row numbers from 0 or 1, or R's V1, V2..."""
    numbers = [cell.removeprefix("V") for cell in cells]
    return any(numbers == [str(first + place) for place in range(len(cells))] for first in (0, 1))


def _letters(name: str) -> str:
    """R turns a header's punctuation into dots, and puts an X before a digit."""
    return "".join(filter(str.isalnum, name)).casefold().removeprefix("x")
