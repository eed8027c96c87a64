"""Read a transform that takes a template's points into a subject."""

from pathlib import Path

import numpy as np

from bayesfiber.core.arguments import PathLike
from bayesfiber.core.errors import InputError
from bayesfiber.core.warp import AffineWarp, FieldWarp
from bayesfiber.io.images.affines import is_usable
from bayesfiber.io.images.files import read_vectors
from bayesfiber.io.sources import IMAGE_SUFFIXES, suffix_of
from bayesfiber.io.tables.matrix_arrays import read_array
from bayesfiber.io.tables.number_rows import read_number_rows

_WANTED = (
    "Give a text file with the 4 × 4 matrix that takes the template's RAS+ mm to the subject's, or a 4-D image on the "
    "template's grid whose three volumes hold those positions."
)


def load_transform(path: PathLike, invert: bool = False) -> AffineWarp | FieldWarp:
    """A matrix, or a deformation field as MRtrix's ``tcktransform`` takes it.

    FSL's and ITK's own forms are refused: they use other axes, and would be misread in silence.
    """
    path = Path(path)
    if suffix_of(path) in IMAGE_SUFFIXES:
        if invert:
            raise InputError(f"{path}: only a matrix can be inverted here. Give the field that goes the other way.")
        return FieldWarp(*read_vectors(path, _WANTED))
    if suffix_of(path) in (".mat", ".tfm", ".h5", ".lta"):
        raise InputError(
            f"{path}: the transforms of FSL, ANTs and FreeSurfer are not in RAS+ mm. Convert it, for example with "
            f"MRtrix's transformconvert. {_WANTED}"
        )
    matrix = _matrix(path)
    return AffineWarp(np.linalg.inv(matrix) if invert else matrix)


def _matrix(path: Path) -> np.ndarray:
    matrix = read_array(path) if suffix_of(path) == ".npy" else read_number_rows(path, _WANTED)
    if matrix.shape == (3, 4):
        matrix = np.vstack([matrix, [0, 0, 0, 1]])
    if matrix.shape != (4, 4) or not np.allclose(matrix[3], [0, 0, 0, 1]) or not is_usable(matrix):
        raise InputError(f"{path}: it holds no affine matrix. {_WANTED}")
    return np.array(matrix, float)
