"""Images read at points, and points carried from one space to another."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine
from scipy.ndimage import map_coordinates

from bayesfiber.core.image import Grid, Image
from bayesfiber.core.interpolation import interpolate_points, padded


class Interpolator:
    """An image made ready for many look-ups."""

    def __init__(self, image: Image) -> None:
        self.grid, self.name, self._padded = image.grid, image.name, padded(image)

    def __call__(self, points_mm: np.ndarray) -> np.ndarray:
        """Trilinear values at points (..., 3), from the neighbours that have one; NaN where the own voxel has none."""
        points = np.array(points_mm.reshape(-1, 3), float, order="C")
        return interpolate_points(points, *self._padded).reshape(points_mm.shape[:-1])


def values_at(image: Image, points_mm: np.ndarray) -> np.ndarray:
    """One look-up of an `Interpolator`."""
    return Interpolator(image)(points_mm)


@dataclass(frozen=True, eq=False)
class AffineWarp:
    """A (4, 4) matrix that acts on RAS+ mm."""

    matrix: np.ndarray

    def __call__(self, points_mm: np.ndarray) -> np.ndarray:
        return apply_affine(self.matrix, points_mm)


@dataclass(frozen=True, eq=False)
class FieldWarp:
    """``positions`` (x, y, z, 3) says where each voxel of ``grid`` goes, in RAS+ mm.

    A point becomes NaN if it is outside, or beside a voxel whose position is NaN.
    """

    positions: np.ndarray
    grid: Grid

    def __call__(self, points_mm: np.ndarray) -> np.ndarray:
        points = points_mm.reshape(-1, 3)
        voxels = self.grid.to_voxels(points).T
        axes = [map_coordinates(self.positions[..., axis], voxels, float, 1, "nearest") for axis in range(3)]
        return np.where(self.grid.flat_index(points) >= 0, axes, np.nan).T.reshape(points_mm.shape)
