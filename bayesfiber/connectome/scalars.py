"""The mean and maximum of an image along streamlines, by trilinear interpolation."""

import math
from typing import Any, NamedTuple

import numpy as np

from bayesfiber.core.geometry import segment_length
from bayesfiber.core.image import Image
from bayesfiber.core.kernel import inline_kernel, kernel
from bayesfiber.core.tractogram import Tractogram

# Trackers take shorter steps. Longer ones are cut to half of this, so a linearised streamline reads as a dense one.
_LONGEST_STEP_VOXELS = 1.25
_MOST_STEPS = 10_000


class Along(NamedTuple):
    """A ``mean`` (by length) and ``maximum`` for each streamline, NaN without any value; and the points outside."""

    mean: np.ndarray
    maximum: np.ndarray
    outside: int


class ScalarMap:
    """An image made ready for look-ups. Missing voxels lend no weight, and a point inside one has no value."""

    def __init__(self, image: Image) -> None:
        self.name = image.name
        self._padded = np.pad(np.ascontiguousarray(image.data, np.float32), 1, constant_values=np.nan)
        self._to_voxel = image.grid.world_to_voxel[:3].astype(np.float32)
        self._to_voxel[:, 3] += 1
        self._step_mm = _LONGEST_STEP_VOXELS * float(image.grid.voxel_size_mm.min())

    def along(self, tracts: Tractogram, lines: np.ndarray) -> Along:
        """Measure the streamlines at the positions ``lines``."""
        return Along(*_along(tracts.points, tracts.offsets, lines, self._padded, self._to_voxel, self._step_mm))


@inline_kernel
def _coordinate(points: np.ndarray, point: int, to_voxel: np.ndarray, axis: int) -> np.float32:
    x, y, z = points[point, 0], points[point, 1], points[point, 2]
    return to_voxel[axis, 0] * x + to_voxel[axis, 1] * y + to_voxel[axis, 2] * z + to_voxel[axis, 3]


@inline_kernel
def _inside(volume: np.ndarray, x: np.float32, y: np.float32, z: np.float32) -> bool | np.bool_:
    width, depth, height = volume.shape
    return 0.5 <= x < width - 1.5 and 0.5 <= y < depth - 1.5 and 0.5 <= z < height - 1.5


@inline_kernel
def _interpolate(volume: np.ndarray, x: np.float32, y: np.float32, z: np.float32) -> Any:
    if not _inside(volume, x, y, z):
        return np.nan
    # Unsigned indices spare Numba its test for negative ones.
    i, j, k, one = np.uint32(x), np.uint32(y), np.uint32(z), np.uint32(1)
    u, v, w = x - np.float32(i), y - np.float32(j), z - np.float32(k)
    near_low = _between(volume[i, j, k], volume[i, j, k + one], w)
    near_high = _between(volume[i, j + one, k], volume[i, j + one, k + one], w)
    far_low = _between(volume[i + one, j, k], volume[i + one, j, k + one], w)
    far_high = _between(volume[i + one, j + one, k], volume[i + one, j + one, k + one], w)
    value = _between(_between(near_low, near_high, v), _between(far_low, far_high, v), u)
    if not math.isnan(value) or math.isnan(volume[int(x + 0.5), int(y + 0.5), int(z + 0.5)]):
        return value
    total = weights = np.float32(0)
    for corner in range(8):
        a, b, c = corner >> 2, (corner >> 1) & 1, corner & 1
        known = volume[np.int64(i) + a, np.int64(j) + b, np.int64(k) + c]
        if not math.isnan(known):
            weight = (u if a else 1 - u) * (v if b else 1 - v) * (w if c else 1 - w)
            total, weights = total + weight * known, weights + weight
    return total / weights


@inline_kernel
def _between(start: np.float32, end: np.float32, share: np.float32) -> np.float32:
    return start + share * (end - start)


@kernel
def _along(
    points: np.ndarray, offsets: np.ndarray, lines: np.ndarray, volume: np.ndarray, to_voxel: np.ndarray, step_mm: float
) -> tuple[np.ndarray, np.ndarray, int]:
    means, maxima, outside = np.empty(len(lines)), np.empty(len(lines)), 0
    for at, line in enumerate(lines):
        total, measured, most, previous = 0.0, 0.0, -np.inf, np.nan
        x0 = y0 = z0 = np.float32(0)
        for point in range(offsets[line], offsets[line + 1]):
            x, y = _coordinate(points, point, to_voxel, 0), _coordinate(points, point, to_voxel, 1)
            z = _coordinate(points, point, to_voxel, 2)
            outside += not _inside(volume, x, y, z)
            length = segment_length(points, point - 1) if point > offsets[line] else 0.0
            steps = 1
            if length > step_mm:
                steps = min(math.ceil(2 * length / step_mm), _MOST_STEPS)
                length /= steps
            for left in range(steps - 1, -1, -1):
                back = np.float32(left / steps) if left else np.float32(0)
                value = _interpolate(volume, _between(x, x0, back), _between(y, y0, back), _between(z, z0, back))
                # The trapezoid rule, over the ends that have values.
                if not math.isnan(previous):
                    total, measured = total + previous * length, measured + length
                if not math.isnan(value):
                    total, measured, most = total + value * length, measured + length, max(most, value)
                previous = value
            x0, y0, z0 = x, y, z
        means[at], maxima[at] = (total / measured, most) if measured > 0 else (np.nan, np.nan)
    return means, maxima, outside
