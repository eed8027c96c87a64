"""Read a transform that takes a template's points into a subject."""

from pathlib import Path

import numpy as np

from bayesfiber.core.errors import InputError
from bayesfiber.core.warp import AffineWarp, FieldWarp
from bayesfiber.io.affines import is_usable
from bayesfiber.io.images import _open, _values
from bayesfiber.io.sources import PathLike, reading, suffix_of

_WANTED = (
    "Give a text file with the 4 × 4 matrix that takes the template's RAS+ mm to the subject's, or a 4-D image on the "
    "template's grid whose three volumes hold those positions."
)


def load_transform(path: PathLike, invert: bool = False) -> AffineWarp | FieldWarp:
    """A matrix, or a deformation field as MRtrix's ``tcktransform`` takes it.

    FSL's and ITK's own forms are refused: they use other axes, and would be misread in silence.
    """
    path = Path(path)
    if suffix_of(path) in (".nii", ".mgz"):
        if invert:
            raise InputError(f"{path}: only a matrix can be inverted here. Give the field that goes the other way.")
        return _field(path)
    if suffix_of(path) in (".mat", ".tfm", ".h5", ".lta"):
        raise InputError(
            f"{path}: the transforms of FSL, ANTs and FreeSurfer are not in RAS+ mm. Convert it, for example with "
            f"MRtrix's transformconvert. {_WANTED}"
        )
    matrix = _matrix(path)
    return AffineWarp(np.linalg.inv(matrix) if invert else matrix)


def _matrix(path: Path) -> np.ndarray:
    with reading(path), path.open("rb") as file:
        try:
            if suffix_of(path) == ".npy":
                matrix = np.load(path, mmap_mode="r", allow_pickle=False)
            else:
                lines = [line.partition("#")[0] for line in file.read(2**16).decode("utf-8-sig").splitlines()]
                matrix = np.array([line.replace(",", " ").split() for line in lines if line.strip()], float)
        except ValueError:
            matrix = np.empty(0)
    if matrix.shape == (3, 4):
        matrix = np.vstack([matrix, [0, 0, 0, 1]])
    if matrix.shape != (4, 4) or not np.allclose(matrix[3], [0, 0, 0, 1]) or not is_usable(matrix):
        raise InputError(f"{path}: it holds no affine matrix. {_WANTED}")
    return np.array(matrix, float)


def _field(path: Path) -> FieldWarp:
    image, grid = _open(path)
    if tuple(image.shape[3:]) != (3,):
        raise InputError(f"{path}: its shape is {tuple(map(int, image.shape))}, not (x, y, z, 3). {_WANTED}")
    return FieldWarp(np.asarray(_values(path, image), np.float32), grid)
