"""Read one weight for each streamline, as SIFT2 and COMMIT write them."""

from pathlib import Path

import numpy as np

from bayesfiber.core.arguments import PathLike
from bayesfiber.core.errors import InputError
from bayesfiber.io.tables.number_rows import read_number_rows

_ADVICE = "Give only numbers, one for each streamline, in one row or one column."


def read_streamline_weights(path: PathLike) -> np.ndarray:
    """Numbers in the streamlines' order, after any lines that start with ``#``; float32."""
    weights = read_number_rows(Path(path), _ADVICE, limit=2**31)
    if min(weights.shape) > 1:
        raise InputError(f"{path}: it has {len(weights):,} rows of {weights.shape[1]:,} numbers. {_ADVICE}")
    with np.errstate(over="ignore"):
        return weights.ravel().astype(np.float32)
