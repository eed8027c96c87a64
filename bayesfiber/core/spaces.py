"""Catch streamlines and images that lie in different spaces."""

import itertools

import numpy as np
from nibabel.affines import apply_affine

from bayesfiber.core.errors import InputError
from bayesfiber.core.image import Grid, Parcellation
from bayesfiber.core.kernel import kernel
from bayesfiber.core.notes import note, note_dropped
from bayesfiber.core.tractogram import Tractogram

NEAR_MM = 10.0
_SAMPLED_STREAMLINES = 1000
# Registered streamlines pass the outline of a whole brain's regions by about a voxel at most.
_BEYOND_MM, _BEYOND_SHARE, _WHOLE_BRAIN_REGIONS = 5.0, 0.02, 20
_SIDES = np.array([side for side in itertools.product((-1.0, 0.0, 1.0), repeat=3) if any(side)])
_SIDES /= np.linalg.norm(_SIDES, axis=1, keepdims=True)


def check_same_space(tracts: Tractogram, grid: Grid, image_name: str) -> int:
    """Count and note the points outside an image, and refuse if they are most of them.

    The counts of a file's chunks add up in the notes.
    """
    outside = count_outside(tracts.points, grid)
    if outside > len(tracts.points) / 2:
        corners = np.array(list(itertools.product(*((-0.5, size - 0.5) for size in grid.shape))))
        raise InputError(
            f"{tracts.name}: {outside / len(tracts.points):.0%} of points lie outside {image_name}. "
            f"The streamlines span {_box(tracts.points)}; the image spans {_box(apply_affine(grid.affine, corners))}. "
            "They are in different spaces; register one to the other."
        )
    note_dropped(tracts.name, f"points outside {image_name}, from its look-ups only", outside)
    return outside


def count_outside(points_mm: np.ndarray, grid: Grid) -> int:
    """How many of the points (n, 3) lie in no voxel."""
    return _count_outside(points_mm, grid.world_to_voxel, np.array(grid.shape, float))


def check_ends_near_regions(tracts: Tractogram, parcellation: Parcellation, refuse_shift: bool = False) -> None:
    """Refuse if most streamline ends are over ``NEAR_MM`` from every region, and note or refuse a shift.

    It judges an even sample.
    """
    if not len(tracts):
        return
    sample = np.linspace(0, len(tracts) - 1, min(len(tracts), _SAMPLED_STREAMLINES)).astype(np.int64)
    ends = tracts.points[np.concatenate([tracts.offsets[sample], tracts.offsets[sample + 1] - 1])]
    grid = parcellation.grid
    voxels = np.floor(grid.to_voxels(ends) + 0.5).astype(np.int64)
    far = _count_far(voxels, parcellation.regions, _steps_within_reach(grid)) / len(ends)
    if far > 0.5:
        raise InputError(
            f"{tracts.name}: {far:.0%} of streamline ends lie over {NEAR_MM:g} mm from every region of "
            f"{parcellation.name}. The streamlines span {_box(tracts.points)}; the regions span "
            f"{_box(_outline(parcellation))}. They are in different spaces; register one to the other."
        )
    if len(parcellation.ids) >= _WHOLE_BRAIN_REGIONS:
        _check_shift(tracts.select(sample), parcellation, refuse_shift)


def _check_shift(tracts: Tractogram, parcellation: Parcellation, refuse: bool) -> None:
    """Two brains that overlap but are not registered: streamlines stick out on one side and fall short on the other.

    Sticking out is not enough, because many parcellations leave out the cerebellum.
    """
    outline = _outline(parcellation)
    beyond = np.maximum.reduceat(tracts.points @ _SIDES.T, tracts.offsets[:-1]) - (outline @ _SIDES.T).max(axis=0)
    # The sides come in opposite pairs, from both ends of the list.
    shares = (beyond > _BEYOND_MM).mean(axis=0) * (beyond.max(axis=0)[::-1] < -NEAR_MM)
    if shares.max() > _BEYOND_SHARE:
        message = (
            f"{tracts.name} and {parcellation.name} look shifted: {shares.max():.0%} of streamlines pass over "
            f"{_BEYOND_MM:g} mm beyond the regions on one side, and none reaches the other side. The streamlines span "
            f"{_box(tracts.points)}; the regions span {_box(outline)}. Check that they are registered."
        )
        if refuse:
            raise InputError(f"{message} If they are, give --allow-shift.")
        note(message)


def _outline(parcellation: Parcellation) -> np.ndarray:
    """The first and last labelled voxel of each row, in mm. They include the corners of the regions' convex hull."""
    labelled = parcellation.regions >= 0
    x, y = np.nonzero(labelled.any(axis=2))
    rows = labelled[x, y]
    z = np.concatenate([rows.argmax(axis=1), rows.shape[1] - 1 - rows[:, ::-1].argmax(axis=1)])
    return apply_affine(parcellation.grid.affine, np.column_stack([np.tile(x, 2), np.tile(y, 2), z]))


def _steps_within_reach(grid: Grid) -> np.ndarray:
    """Voxel offsets no longer than ``NEAR_MM``, nearest first. Fine grids are probed about every millimetre."""
    strides = np.maximum(1, np.floor(1 / grid.voxel_size_mm)).astype(np.int64)
    reach = np.ceil(NEAR_MM / (strides * grid.voxel_size_mm)).astype(np.int64)
    steps = (np.indices(2 * reach + 1).reshape(3, -1).T - reach) * strides
    distances = np.linalg.norm(steps @ grid.affine[:3, :3].T, axis=1)
    return steps[np.argsort(distances)[: np.count_nonzero(distances <= NEAR_MM)]]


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
