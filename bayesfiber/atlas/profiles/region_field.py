"""A parcellation as a smooth field: at each place, how much of each gray region lies about it."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.sparse import csr_array

from bayesfiber.atlas.profiles.region_matching import Regions
from bayesfiber.core.errors import InputError
from bayesfiber.core.image import Grid, Parcellation

MAX_REGIONS = 1200

# In units of the brain's radius, about 60 mm in an adult, so that infants and animals get the same field.
CELL, NARROW, WIDE, MARGIN = 0.05, 0.05, 0.22, 0.25
# An end belongs to a region that fills this much of the narrow window about it: within about 4 mm of a sheet.
_TOUCH = 0.06
_CORNERS = np.indices((2, 2, 2)).reshape(3, -1).T


@dataclass(frozen=True, eq=False)
class RegionField:
    """Regions on a coarse grid that follows the world's axes, whatever the image's orientation and resolution.

    Attributes
    ----------
    nearness : (cells, regions) float32
        The regions' shares of the gray matter about each cell; all zero far from any.
    closest : (cells,) int
        The region that an end in this cell belongs to, or the number of regions for none.
    radius_mm : float
        The root mean square distance of the gray matter from its centre.
    """

    parcellation: Parcellation
    regions: Regions
    grid: Grid
    nearness: np.ndarray
    closest: np.ndarray
    radius_mm: float

    @classmethod
    def of(cls, parcellation: Parcellation) -> "RegionField":
        """Smooth each region's mask. The field of two merged regions is the sum of theirs."""
        count = len(parcellation.ids)
        if not 2 <= count <= MAX_REGIONS:
            raise InputError(
                f"{parcellation.name}: it has {count:,} gray regions, and profiles need 2 to {MAX_REGIONS:,}. "
                "Give a parcellation such as FreeSurfer's aparc+aseg."
            )
        voxels = np.argwhere(parcellation.regions >= 0)
        regions = parcellation.regions[tuple(voxels.T)]
        affine = parcellation.grid.affine
        points = voxels @ affine[:3, :3].T + affine[:3, 3]
        radius = float(np.sqrt(points.var(axis=0).sum()))
        cell_mm = CELL * radius * max(1.0, count / 300) ** (1 / 3)
        grid = _grid_about(points, cell_mm, MARGIN * radius)

        filled = trilinear(grid, points).T @ csr_array(
            (np.ones(len(regions), np.float32), (np.arange(len(regions)), regions)), (len(regions), count)
        )
        filled = filled.tocsc() * (abs(np.linalg.det(affine[:3, :3])) / cell_mm**3)
        nearness = np.zeros((*grid.shape, count), np.float32)
        most, closest = np.full(grid.shape, _TOUCH, np.float32), np.full(grid.shape, count)
        narrow, wide = NARROW * radius / cell_mm, WIDE * radius / cell_mm
        for region in range(count):
            mask = filled[:, [region]].toarray().reshape(grid.shape).astype(np.float32)
            box = _box_about(mask, round(4 * wide))
            touching = gaussian_filter(mask[box], narrow, mode="constant")
            nearness[..., region][box] = touching + gaussian_filter(mask[box], wide, mode="constant")
            closest[box][touching > most[box]] = region
            most[box] = np.maximum(most[box], touching)
        nearness = nearness.reshape(-1, count)  # type: ignore[assignment]
        nearness /= np.maximum(nearness.sum(axis=1, keepdims=True), 1e-30)
        sizes = np.maximum(np.bincount(regions, minlength=count), 1)
        centres = np.column_stack([np.bincount(regions, axis, count) / sizes for axis in points.T])
        listed = Regions(parcellation.names, tuple(parcellation.ids.tolist()), centres, parcellation.name)
        return cls(parcellation, listed, grid, nearness, closest.ravel(), radius)

    def regions_at(self, points_mm: np.ndarray) -> np.ndarray:
        """The region that each point lies in or next to; the number of regions for none."""
        voxels, cells = self.parcellation.grid.flat_index(points_mm), self.grid.flat_index(points_mm)
        inside = np.where(voxels >= 0, self.parcellation.regions.ravel()[voxels], -1)
        return np.where(inside >= 0, inside, np.where(cells >= 0, self.closest[cells], self.nearness.shape[1]))


def trilinear(grid: Grid, points_mm: np.ndarray) -> csr_array:
    """Interpolation weights (points, cells). A point beyond the grid takes those of the nearest border."""
    shape = np.array(grid.shape)
    at = np.clip(grid.to_voxels(points_mm), 0, shape - 1)
    low = np.minimum(at.astype(np.int64), shape - 2)
    x, y, z = (np.stack([1 - share, share], axis=1) for share in (at - low).astype(np.float32).T)
    weights = x[:, :, None, None] * y[:, None, :, None] * z[:, None, None, :]
    strides = np.array([shape[1] * shape[2], shape[2], 1])
    cells = (low @ strides)[:, None] + _CORNERS @ strides
    return csr_array((weights.ravel(), cells.ravel(), 8 * np.arange(len(at) + 1)), (len(at), shape.prod()))


def _grid_about(points: np.ndarray, cell_mm: float, margin_mm: float) -> Grid:
    # Stray voxels far from the brain must not make the grid large.
    low, high = np.quantile(points, [1e-4, 1 - 1e-4], axis=0)
    x, y, z = (np.ceil((high - low + 2 * margin_mm) / cell_mm).astype(int) + 1).tolist()
    affine = np.diag([cell_mm, cell_mm, cell_mm, 1.0])
    affine[:3, 3] = low - margin_mm
    return Grid((x, y, z), affine)


def _box_about(mask: np.ndarray, margin: int) -> tuple[slice, ...]:
    cells = np.argwhere(mask > 0) if mask.any() else np.zeros((1, 3), int)
    low, high = np.maximum(cells.min(axis=0) - margin, 0), cells.max(axis=0) + margin + 1
    return tuple(slice(start, stop) for start, stop in zip(low, high, strict=True))
