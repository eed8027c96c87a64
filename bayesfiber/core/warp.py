"""Images read at points, and points carried from one space to another."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine
from scipy.ndimage import map_coordinates

from bayesfiber.core.image import Grid, Image


def values_at(image: Image, points_mm: np.ndarray) -> np.ndarray:
    """Trilinear values at points (..., 3), from the neighbours that have one; NaN where the own voxel has none."""
    points = points_mm.reshape(-1, 3)
    voxels, own = image.grid.to_voxels(points).T, image.grid.flat_index(points)
    known = np.isfinite(image.data)
    total, weight = (
        map_coordinates(volume, voxels, output=float, order=1, mode="nearest")
        for volume in (np.where(known, image.data, 0), known.view(np.uint8))
    )
    usable = (own >= 0) & known.ravel()[own]
    return np.divide(total, weight, out=np.full(len(points), np.nan), where=usable).reshape(points_mm.shape[:-1])


@dataclass(frozen=True, eq=False)
class AffineWarp:
    """A (4, 4) matrix that acts on RAS+ mm."""

    matrix: np.ndarray

    def __call__(self, points_mm: np.ndarray) -> np.ndarray:
        return apply_affine(self.matrix, points_mm)


@dataclass(frozen=True, eq=False)
class FieldWarp:
    """``positions`` (x, y, z, 3) says where each voxel of ``grid`` goes, in RAS+ mm. Points outside become NaN."""

    positions: np.ndarray
    grid: Grid

    def __call__(self, points_mm: np.ndarray) -> np.ndarray:
        axes = (Image(np.ascontiguousarray(self.positions[..., axis]), self.grid) for axis in range(3))
        return np.stack([values_at(axis, points_mm) for axis in axes], axis=-1)
