"""Read a text file of bare numbers: a gradient table, an affine matrix, or a weight for each streamline."""

import re
from pathlib import Path

import numpy as np

from bayesfiber.core.errors import InputError
from bayesfiber.io.sources import read_bytes
from bayesfiber.io.tables.cells import as_text
from bayesfiber.io.tables.numbers import NumberError, parse_numbers

_TITLES = re.compile(r"\A(?:(?!(?i:nan)\b)[^\W\d].*\n)+")
# MRtrix puts millions of weights on one line, so they are split a block at a time.
_BLOCK = re.compile(r"(?:\S++\s*+){1,100000}+")


def read_number_rows(path: Path, advice: str, limit: int = 2**20) -> np.ndarray:
    """Rows of equal length, after any comments and titles. ``advice`` says what file to give in place of another."""
    text = re.sub(r'#.*|"', "", as_text(path, read_bytes(path, limit)))
    # Between cells that spaces, semicolons or lines already part, a comma is a decimal mark.
    parted = re.search(r"\d[ \t;]+[-\d]", text) or text.count(",") <= text.count("\n") > 4
    mark = "," if "." not in text and parted and re.search(r"\d,\d", text) else "."
    text = text.translate(dict.fromkeys(map(ord, "\t;" + "," * (mark == ".")), " "))
    text = _TITLES.sub("", re.sub(r" +\n\s*|\n\s+|  +", lambda gap: "\n" if "\n" in gap[0] else " ", text.strip()))
    if not text or (" " in text and len({line.count(" ") for line in text.split("\n")}) != 1):
        raise InputError(f"{path}: it is not rows of numbers of equal length. {advice}")
    blocks = []
    for cells in (block[0].split() for block in _BLOCK.finditer(text)):
        try:
            blocks.append(parse_numbers(cells, lambda: mark))
        except NumberError as error:
            problem = str(error).partition(". ")[0]
            raise InputError(f"{path}: it holds {cells[error.position][:40]!r}, which {problem}. {advice}") from None
    return np.concatenate(blocks).reshape(text.count("\n") + 1, -1)
