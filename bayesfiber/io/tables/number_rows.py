"""Read a small text file of bare numbers, such as a gradient table or an affine matrix."""

import re
from pathlib import Path

import numpy as np

from bayesfiber.core.errors import InputError
from bayesfiber.io.sources import read_bytes
from bayesfiber.io.tables.numbers import NumberError, is_missing, is_number, parse_numbers

_MAX_BYTES = 2**20


def read_number_rows(path: Path, advice: str) -> np.ndarray:
    """Rows of equal length, after any comments and titles. ``advice`` says what file to give in place of another."""
    data = read_bytes(path, _MAX_BYTES)
    text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace")
    lines = [line for raw in text.replace('"', "").splitlines() if (line := raw.partition("#")[0].strip(" \t,;\x1a"))]
    # Between cells that spaces or semicolons already part, a comma is a decimal mark.
    decimal_comma = "." not in text and any(re.search(r"[\s;]", line) and re.search(r"\d,\d", line) for line in lines)
    rows = [re.split(r"[\s;]+" if decimal_comma else r"[\s;,]+", line) for line in lines]
    while rows and not any(is_number(cell) or is_missing(cell) for cell in rows[0]):
        rows.pop(0)
    if len({len(row) for row in rows}) != 1:
        raise InputError(f"{path}: it is not rows of numbers of equal length. {advice}")
    cells = [cell for row in rows for cell in row]
    try:
        return parse_numbers(cells, lambda: "," if decimal_comma else ".").reshape(len(rows), -1)
    except NumberError as error:
        problem = str(error).partition(". ")[0]
        raise InputError(f"{path}: it holds {cells[error.position][:40]!r}, which {problem}. {advice}") from None
