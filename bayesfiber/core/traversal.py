"""The voxels that streamlines cross, found along their segments (Amanatides and Woo 1987).

Following segments, not points, gives unevenly sampled and linearised streamlines the answer of dense ones.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesfiber.core.geometry import segment_length
from bayesfiber.core.image import Grid
from bayesfiber.core.kernel import inline_kernel, kernel
from bayesfiber.core.tractogram import Tractogram

# A shorter stay is rounding error at a face or a corner, and would depend on the streamline's direction.
GRAZE_MM = 1e-7


class Crossings(NamedTuple):
    """Visits to voxels, in order along each streamline; streamline ``i`` has ``offsets[i]:offsets[i + 1]``.

    ``voxels`` holds C-order indices, with -1 for a stretch outside the grid. A voxel that is entered twice is
    listed twice. A streamline's ``lengths_mm`` sum to its length.
    """

    voxels: np.ndarray
    lengths_mm: np.ndarray
    offsets: np.ndarray


def crossings(tracts: Tractogram, grid: Grid, block: slice = slice(None)) -> Crossings:
    """List the voxels that the streamlines of ``block`` cross. It takes 12 bytes a visit, so go block by block."""
    start, stop, _ = block.indices(len(tracts))
    offsets = tracts.offsets[start : max(start, stop) + 1]
    shape = (int(grid.shape[0]), int(grid.shape[1]), int(grid.shape[2]))
    return Crossings(*_crossings(tracts.points, offsets, np.ascontiguousarray(grid.world_to_voxel), shape))


@inline_kernel
def _from_corner(points: np.ndarray, point: int, to_voxel: np.ndarray, axis: int) -> float:
    """A voxel coordinate in which voxel ``i`` spans [i, i + 1)."""
    x, y, z = points[point, 0], points[point, 1], points[point, 2]
    return to_voxel[axis, 0] * x + to_voxel[axis, 1] * y + to_voxel[axis, 2] * z + to_voxel[axis, 3] + 0.5


@inline_kernel
def _cell(coordinate: float, size: int) -> int:
    """All that lies beyond a side of the grid is one cell, so that a wild point costs no time."""
    return math.floor(min(max(coordinate, -1.0), float(size)))


@inline_kernel
def _exit_time(cell: int, last: int, start: float, end: float) -> float:
    """The share of the segment at which it leaves ``cell`` along one axis."""
    if cell == last:
        return np.inf
    return (cell + (last > cell) - start) / (end - start)


@kernel
def _walk(
    points: np.ndarray, to_voxel: np.ndarray, shape: tuple[int, int, int], voxels: np.ndarray, lengths: np.ndarray
) -> int:
    """Write one streamline's visits. Returns their number, or -1 if the arrays are too short."""
    x0, y0 = _from_corner(points, 0, to_voxel, 0), _from_corner(points, 0, to_voxel, 1)
    z0 = _from_corner(points, 0, to_voxel, 2)
    i, j, k = _cell(x0, shape[0]), _cell(y0, shape[1]), _cell(z0, shape[2])
    count = 0
    for point in range(1, len(points)):
        x1, y1 = _from_corner(points, point, to_voxel, 0), _from_corner(points, point, to_voxel, 1)
        z1 = _from_corner(points, point, to_voxel, 2)
        last_i, last_j, last_k = _cell(x1, shape[0]), _cell(y1, shape[1]), _cell(z1, shape[2])
        length, done = segment_length(points, point - 1), 0.0
        while True:
            at_i, at_j = _exit_time(i, last_i, x0, x1), _exit_time(j, last_j, y0, y1)
            leaves = min(at_i, at_j, _exit_time(k, last_k, z0, z1))
            stay = (min(leaves, 1.0) - done) * length
            if stay > GRAZE_MM:
                inside = 0 <= i < shape[0] and 0 <= j < shape[1] and 0 <= k < shape[2]
                voxel = (i * shape[1] + j) * shape[2] + k if inside else -1
                if count > 0 and voxels[count - 1] == voxel:
                    lengths[count - 1] += stay
                elif count == len(voxels):
                    return -1
                else:
                    voxels[count], lengths[count] = voxel, stay
                    count += 1
            if i == last_i and j == last_j and k == last_k:
                break
            done = leaves
            if i != last_i and (at_i <= leaves or (j == last_j and k == last_k)):
                i += 1 if last_i > i else -1
            elif j != last_j and (at_j <= leaves or k == last_k):
                j += 1 if last_j > j else -1
            else:
                k += 1 if last_k > k else -1
        x0, y0, z0 = x1, y1, z1
    return count


@kernel
def _crossings(
    points: np.ndarray, offsets: np.ndarray, to_voxel: np.ndarray, shape: tuple[int, int, int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    room = offsets[-1] - offsets[0] + 64
    voxels, lengths = np.empty(room, np.int64), np.empty(room, np.float32)
    starts = np.zeros(len(offsets), np.int64)
    for line in range(len(offsets) - 1):
        first = starts[line]
        while True:
            count = _walk(points[offsets[line] : offsets[line + 1]], to_voxel, shape, voxels[first:], lengths[first:])
            if count >= 0:
                break
            voxels = np.concatenate((voxels, np.empty_like(voxels)))
            lengths = np.concatenate((lengths, np.empty_like(lengths)))
        starts[line + 1] = first + count
    return voxels[: starts[-1]], lengths[: starts[-1]], starts
