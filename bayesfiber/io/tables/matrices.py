"""Read and write square matrices, such as networks."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from bayesfiber.core.arguments import PathLike
from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note
from bayesfiber.core.wording import listed
from bayesfiber.io.sources import suffix_of
from bayesfiber.io.tables.files import write_table
from bayesfiber.io.tables.matrix_arrays import ARRAY_SUFFIXES, read_array
from bayesfiber.io.tables.matrix_text import read_text_matrix


def read_matrix(path: PathLike) -> tuple[np.ndarray, list[str] | None]:
    """A symmetric float64 matrix, and its names if the file has them.

    Reads delimited text, .xlsx, .npy, .npz and .mat. One triangle is mirrored, and an asymmetric matrix is
    averaged with its transpose; both are noted. A pair with no value on either side is NaN.
    """
    path = Path(path)
    if suffix_of(path) in ARRAY_SUFFIXES:
        matrix, names = read_array(path), None
    else:
        matrix, names = read_text_matrix(path)
    if np.isinf(matrix).any():
        row, column = np.argwhere(np.isinf(matrix))[0] + 1
        raise InputError(f"{path}: row {row}, column {column} of the matrix is infinite. Correct it.")
    if repeated := [name for name, count in Counter(names or ()).items() if count > 1]:
        raise InputError(f"{path}: these names are repeated: {listed(repeated)}. Give each row its own.")
    return symmetric(path, matrix), names


def write_square(matrix: np.ndarray, names: Sequence[object], path: PathLike, *, force: bool = False) -> None:
    """Write a square table, with its names in the header and the first column."""
    texts = [str(name) for name in names]
    frame = pd.DataFrame(matrix, columns=texts)
    # A word in the corner shows that the first row and column are names, even if they are numbers.
    frame.insert(0, "name", texts, allow_duplicates=True)
    write_table(frame, path, force=force)


def symmetric(path: Path, matrix: np.ndarray) -> np.ndarray:
    """One triangle mirrored, or an asymmetric matrix averaged with its transpose; both are noted."""
    filled = (matrix != 0) & ~np.isnan(matrix)
    upper, lower = np.triu(filled, 1).any(), np.tril(filled, -1).any()
    if upper != lower:
        note(f"{path.name}: only its {'upper' if upper else 'lower'} triangle is filled; it was mirrored.")
        half = matrix if upper else matrix.T
        return np.triu(half) + np.triu(half, 1).T
    if np.array_equal(matrix, matrix.T):
        return matrix
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    if not np.allclose(matrix, matrix.T, rtol=1e-6, atol=0, equal_nan=True):
        note(f"{path.name}: it is not symmetric, so it was averaged with its transpose.")
    return np.where(matrix == matrix.T, matrix, matrix / 2 + matrix.T / 2)
