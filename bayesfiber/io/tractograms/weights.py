"""Read one weight for each streamline, as SIFT2 and COMMIT write them."""

import codecs
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bayesfiber.core.arguments import PathLike
from bayesfiber.core.errors import InputError
from bayesfiber.io.sources import open_source

_BLOCK_BYTES = 2**22


def read_streamline_weights(path: PathLike) -> np.ndarray:
    """Numbers in the streamlines' order, in a row or a column, after any lines that start with ``#``; float32."""
    path = Path(path)
    parts = [np.zeros(0, np.float32)]
    for text in _whole_words(path):
        if "," in text and "." not in text and len(text.split()) > 1:
            raise InputError(f"{path}: its commas may be decimal marks. Write the weights with points, one a line.")
        try:
            with np.errstate(over="ignore"):
                parts.append(np.array(text.replace(",", " ").split(), np.float32))
        except ValueError as error:
            raise InputError(f"{path}: {str(error)[:120]}. Give only numbers, one for each streamline.") from None
    return np.concatenate(parts)


def _whole_words(path: Path) -> Iterator[str]:
    """The text without comments, in blocks that end between words; MRtrix puts millions of numbers on one line."""
    with open_source(path) as source:
        block, carried = source.read(_BLOCK_BYTES).tobytes(), ""
        wide = block[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
        decoder = codecs.getincrementaldecoder("utf-16" if wide else "utf-8-sig")("replace")
        while block:
            *lines, last = (carried + decoder.decode(block)).replace("\r", "\n").split("\n")
            last, mark, _ = last.partition("#")
            cut = len(last) if mark else max(map(last.rfind, " ,\t")) + 1
            carried = mark or last[cut:]
            yield " ".join([*(line.partition("#")[0] for line in lines), last[:cut]])
            block = source.read(_BLOCK_BYTES).tobytes()
        yield carried.partition("#")[0]
