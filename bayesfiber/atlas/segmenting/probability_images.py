"""Write probabilities as an image of one byte a voxel, which is quick to compress."""

from pathlib import Path

import nibabel
import numpy as np

from bayesfiber.core.image import Grid
from bayesfiber.io.output.atomic import atomic_file

_LEVELS = 250


def save_probabilities(values: np.ndarray, grid: Grid, path: Path) -> None:
    """The header's scale factor gives readers values from 0 to 1, in steps of 0.004."""
    levels = np.zeros(values.shape, np.uint8, order="F")
    voxels = np.flatnonzero(values > 0)
    levels[np.unravel_index(voxels, values.shape)] = np.rint(values.ravel()[voxels] * _LEVELS)
    image = nibabel.Nifti1Image(levels, grid.affine)
    image.header.set_slope_inter(1 / _LEVELS, 0)
    image.header.set_xyzt_units("mm")
    with atomic_file(path) as temporary:
        image.to_filename(temporary)
