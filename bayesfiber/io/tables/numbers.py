"""Read numbers as people and spreadsheets write them, and never guess at an ambiguous one."""

import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

MISSING = frozenset({"", "na", "n/a", "n.a.", "nan", "-nan", "#n/a", "<na>", "null", ".", "-", "–", "—"})

_PLAIN_BYTES = b"0123456789.eE+-\nNAan/"
_USUAL_GAPS = dict.fromkeys(("", "NA", "n/a", "N/A"), "nan")
_SPELLING = str.maketrans({"−": "-", "\u202f": " ", "\u2009": " ", "'": " ", "’": " "})
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_WRITTEN_WITH = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{group} ]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?", re.ASCII
    )
    for mark, group in (".,", ",.")
}


class NumberError(ValueError):
    """The cell at ``position`` cannot be read; the message completes "which ..."."""

    def __init__(self, position: int, problem: str) -> None:
        super().__init__(problem)
        self.position = position


def is_missing(cell: str) -> bool:
    """Whether a cell is empty or one of the usual words for no value."""
    return cell.lower() in MISSING


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with either decimal mark."""
    return bool(_marks(cell.translate(_SPELLING)))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells prove: ``0,5`` proves the comma, while ``1,234`` proves nothing."""
    possible = (_marks(cell.translate(_SPELLING)) for cell in cells)
    return {marks for marks in possible if len(marks) == 1}


def parse_numbers(cells: Sequence[str], mark_elsewhere: Callable[[], str | None]) -> np.ndarray:
    """Floats, with NaN for missing cells.

    ``1,234`` and ``1.234`` follow the decimal mark of the other cells, or else the one that
    ``mark_elsewhere`` finds in the rest of the file.
    """
    values = _parse_plain(cells, mark_elsewhere)
    if values is None:
        values = _parse_written(cells, mark_elsewhere)
    if np.isinf(values).any():
        raise NumberError(int(np.isinf(values).argmax()), "is too large. Correct it, or leave the cell empty")
    return values


def _parse_plain(cells: Sequence[str], mark_elsewhere: Callable[[], str | None]) -> np.ndarray | None:
    """The quick way, for what programs write. None where a closer look is needed."""
    text = "\n".join(cells)
    if "," in text and "." not in text and not _all_ambiguous(cells, ","):
        text = text.replace(",", ".")
    elif "." in text and _all_ambiguous(cells, ".") and mark_elsewhere() == ",":
        return None
    # Python's float also takes "1_000" and "infinity".
    if text.encode().translate(None, _PLAIN_BYTES) or len(words := text.split("\n")) != len(cells):
        return None
    try:
        return np.fromiter(map(float, map(_USUAL_GAPS.get, words, words)), float, len(words))
    except ValueError:
        return None


def _parse_written(cells: Sequence[str], mark_elsewhere: Callable[[], str | None]) -> np.ndarray:
    spelled = {}
    for cell in dict.fromkeys(cells):
        if not is_missing(cell):
            spelled[cell] = cell.translate(_SPELLING)
            if not _marks(spelled[cell]):
                raise NumberError(cells.index(cell), "is not a number. Correct it, or leave the cell empty")
    proven = decimal_marks(spelled)
    # A cell such as 1,234.5 shows how the whole column is written.
    shown = len(proven) == 1 and any("," in cell and "." in cell for cell in spelled)
    grouped = next(iter(proven)) if shown else ""
    values = {}
    for cell, text in spelled.items():
        mark = _marks(text)
        if _EITHER.fullmatch(text):
            mark = grouped or _settle(text, proven, mark_elsewhere)
            if not mark:
                problem = "could be a decimal or thousands. Use a decimal point and no thousands separator"
                raise NumberError(cells.index(cell), problem)
        digits = text.replace(" ", "").replace("," if mark[0] == "." else ".", "")
        values[cell] = float(digits.replace(",", "."))
    return np.array([values.get(cell, np.nan) for cell in cells], float)


def _settle(text: str, proven: set[str], mark_elsewhere: Callable[[], str | None]) -> str:
    """The decimal mark under which to read ``1,234`` or ``1.234``; empty if nothing settles it."""
    own = text[-4]
    if proven == {own}:
        return own
    if proven:
        # Among 0.5 and 0.7, "1,234" is as likely a slip of the hand as a thousand.
        return ""
    elsewhere = mark_elsewhere()
    if own == ".":
        return "" if elsewhere == "," else "."
    return elsewhere or ""


def _all_ambiguous(cells: Sequence[str], mark: str) -> bool:
    return all(_EITHER.fullmatch(cell) for cell in cells if mark in cell)


def _marks(text: str) -> str:
    """The decimal marks under which the text is a number."""
    return "".join(mark for mark, pattern in _WRITTEN_WITH.items() if pattern.fullmatch(text))
