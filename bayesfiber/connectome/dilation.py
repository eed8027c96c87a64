"""Grow gray regions into the white matter, where tracking tends to stop (Zhang et al. 2018, Algorithm 1)."""

from dataclasses import replace

import numpy as np

from bayesfiber.core.image import Parcellation
from bayesfiber.core.kernel import kernel

DEFAULT_MM = 2.0
_WINDOW = np.indices((5, 5, 5)).reshape(3, -1).T - 2
_WINDOW = _WINDOW[np.argsort((_WINDOW**2).sum(axis=1), kind="stable")][1:]
_NEAR = 18  # The first offsets share a face or an edge, so they are nearer than √3.


def default_passes(voxel_mm: float, scale: float = 1.0) -> int:
    """The passes that come nearest to ``DEFAULT_MM`` in a brain of this ``scale``, from 1 to 50."""
    return min(max(1, round(scale * DEFAULT_MM / voxel_mm)), 50)


def dilate(parcellation: Parcellation, passes: int) -> Parcellation:
    """In each pass a white voxel takes the most frequent label of its 5×5×5 window, among those that touch it.

    Ties go to the nearer label, then to the lower one.
    """
    if passes == 0:
        return parcellation
    # A border of two spares the kernel its bounds checks.
    regions, white = np.pad(parcellation.regions, 2, constant_values=-1), np.pad(parcellation.white, 2)
    steps = _WINDOW @ (np.array(regions.strides) // regions.itemsize)
    for _ in range(passes):
        grown = _dilate_once(regions.ravel(), white.ravel(), steps, (_WINDOW**2).sum(axis=1), len(parcellation.ids))
        regions = grown.reshape(regions.shape)
    regions = np.ascontiguousarray(regions[2:-2, 2:-2, 2:-2])
    return replace(parcellation, regions=regions, white=parcellation.white & (regions < 0))


def dilate_in_steps(parcellation: Parcellation, passes: int) -> tuple[Parcellation, np.ndarray]:
    """Dilate, and give for each voxel the pass that first puts it in a region, looking one pass further."""
    reached, grown = (parcellation.regions < 0).astype(np.uint8), parcellation
    for _ in range(passes):
        grown = dilate(grown, 1)
        reached += grown.regions < 0
    reached += dilate(grown, min(passes, 1)).regions < 0
    return grown, reached


@kernel
def _dilate_once(
    regions: np.ndarray, white: np.ndarray, steps: np.ndarray, distances: np.ndarray, count: int
) -> np.ndarray:
    grown = regions.copy()
    votes = np.zeros(count + 1, np.int64)  # The last entry, at -1, takes the votes for no region.
    for voxel in range(len(regions)):
        if not white[voxel] or regions[voxel] >= 0:
            continue
        highest, mixed = -1, False
        for near in range(_NEAR):
            label = regions[voxel + steps[near]]
            if label >= 0:
                mixed |= highest >= 0 and label != highest
                highest = label
        if mixed:
            for step in steps:
                votes[regions[voxel + step]] += 1
            best = (0, 0, 0)
            for near in range(_NEAR):
                label = regions[voxel + steps[near]]
                rank = (votes[label], -distances[near], -1 * label)
                if label >= 0 and rank > best:
                    best, highest = rank, label
            for step in steps:
                votes[regions[voxel + step]] = 0
        grown[voxel] = highest
    return grown
