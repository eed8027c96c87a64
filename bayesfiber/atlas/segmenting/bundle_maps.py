"""Where a bundle lies, as an image."""

import numpy as np

from bayesfiber.core.image import Grid
from bayesfiber.core.kernel import kernel
from bayesfiber.core.parallel import blocks
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.core.traversal import crossings


def probability_map(tracts: Tractogram, probabilities: np.ndarray, grid: Grid) -> np.ndarray:
    """The probability that a true member of the bundle crosses each voxel: 1 − Π(1 − p) over its streamlines."""
    size = int(np.prod(grid.shape))
    present, last = np.zeros(size, np.float32), np.zeros(size, np.int32)
    for block in blocks(len(tracts), 4096):
        voxels, _, offsets = crossings(tracts, grid, block)
        _visit(voxels, offsets, probabilities[block].astype(np.float32), block.start, present, last)
    return present.reshape(grid.shape)


@kernel
def _visit(
    voxels: np.ndarray,
    offsets: np.ndarray,
    probabilities: np.ndarray,
    first: int,
    present: np.ndarray,
    last: np.ndarray,
) -> None:
    for line in range(len(probabilities)):
        for visit in range(offsets[line], offsets[line + 1]):
            voxel = voxels[visit]
            # A streamline that comes back to a voxel is no more evidence.
            if voxel >= 0 and last[voxel] != first + line + 1:
                last[voxel] = first + line + 1
                present[voxel] += (1 - present[voxel]) * probabilities[line]
