"""Catch streamlines and images that lie in different spaces."""

import itertools

import numpy as np

from bayesfiber.core.errors import InputError
from bayesfiber.core.image import Grid, Parcellation
from bayesfiber.core.kernel import kernel
from bayesfiber.core.notes import note_dropped
from bayesfiber.core.tractogram import Tractogram

NEAR_MM = 10.0
_SAMPLED_STREAMLINES = 1000


def check_same_space(tracts: Tractogram, grid: Grid, image_name: str) -> int:
    """Count and note the points outside an image, and refuse if they are most of them.

    The counts of a file's chunks add up in the notes.
    """
    outside = _count_outside(tracts.points, grid.world_to_voxel, np.array(grid.shape, float))
    if outside > len(tracts.points) / 2:
        corners = np.array(list(itertools.product(*((-0.5, size - 0.5) for size in grid.shape))))
        raise InputError(
            f"{tracts.name}: {outside / len(tracts.points):.0%} of points lie outside {image_name}. "
            f"The streamlines span {_box(tracts.points)}; the image spans {_box(_to_world(grid, corners))}. "
            "They are in different spaces; register one to the other."
        )
    note_dropped(tracts.name, f"points outside {image_name}, from its look-ups only", outside)
    return outside


def check_ends_near_regions(tracts: Tractogram, parcellation: Parcellation) -> None:
    """Refuse if most streamline ends are over ``NEAR_MM`` from every region. Judges an even sample."""
    if not len(tracts):
        return
    sample = np.linspace(0, len(tracts) - 1, min(len(tracts), _SAMPLED_STREAMLINES)).astype(np.int64)
    ends = tracts.points[np.concatenate([tracts.offsets[sample], tracts.offsets[sample + 1] - 1])]
    grid = parcellation.grid
    voxels = np.floor(grid.to_voxels(ends) + 0.5).astype(np.int64)
    far = _count_far(voxels, parcellation.regions, _steps_within_reach(grid)) / len(ends)
    if far > 0.5:
        labelled = _to_world(grid, np.argwhere(parcellation.regions >= 0))
        raise InputError(
            f"{tracts.name}: {far:.0%} of streamline ends lie over {NEAR_MM:g} mm from every region of "
            f"{parcellation.name}. The streamlines span {_box(tracts.points)}; the regions span "
            f"{_box(labelled)}. They are in different spaces; register one to the other."
        )


def _steps_within_reach(grid: Grid) -> np.ndarray:
    """Voxel offsets no longer than ``NEAR_MM``, nearest first. Fine grids are probed about every millimetre."""
    strides = np.maximum(1, np.floor(1 / grid.voxel_size_mm)).astype(np.int64)
    reach = np.ceil(NEAR_MM / (strides * grid.voxel_size_mm)).astype(np.int64)
    steps = (np.indices(2 * reach + 1).reshape(3, -1).T - reach) * strides
    distances = np.linalg.norm(steps @ grid.affine[:3, :3].T, axis=1)
    return steps[np.argsort(distances)[: np.count_nonzero(distances <= NEAR_MM)]]


def _to_world(grid: Grid, voxels: np.ndarray) -> np.ndarray:
    return voxels @ grid.affine[:3, :3].T + grid.affine[:3, 3]


def _box(points: np.ndarray) -> str:
    if not len(points):
        return "nothing"
    spans = (f"{axis} {mm.min():.0f} to {mm.max():.0f}" for axis, mm in zip("xyz", points.T, strict=True))
    return f"{', '.join(spans)} mm"


@kernel
def _count_outside(points: np.ndarray, to_voxel: np.ndarray, shape: np.ndarray) -> int:
    outside = 0
    for point in range(len(points)):
        x, y, z = points[point, 0], points[point, 1], points[point, 2]
        inside = True
        for axis in range(3):
            voxel = to_voxel[axis, 0] * x + to_voxel[axis, 1] * y + to_voxel[axis, 2] * z + to_voxel[axis, 3]
            inside &= (voxel >= -0.5) & (voxel < shape[axis] - 0.5)
        outside += not inside
    return outside


@kernel
def _count_far(voxels: np.ndarray, regions: np.ndarray, steps: np.ndarray) -> int:
    near = 0
    for end in range(len(voxels)):
        for step in range(len(steps)):
            x = voxels[end, 0] + steps[step, 0]
            y = voxels[end, 1] + steps[step, 1]
            z = voxels[end, 2] + steps[step, 2]
            inside = 0 <= x < regions.shape[0] and 0 <= y < regions.shape[1] and 0 <= z < regions.shape[2]
            if inside and regions[x, y, z] >= 0:
                near += 1
                break
    return len(voxels) - near
