"""The mean and maximum of an image along streamlines, by trilinear interpolation."""

import math
from typing import NamedTuple

import numpy as np

from bayesfiber.core.geometry import segment_length
from bayesfiber.core.image import Image
from bayesfiber.core.interpolation import between, interpolate, is_inside, padded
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
        self._padded, to_voxel = padded(image)
        self._to_voxel = to_voxel.astype(np.float32)
        self._step_mm = _LONGEST_STEP_VOXELS * float(image.grid.voxel_size_mm.min())

    def along(self, tracts: Tractogram, lines: np.ndarray) -> Along:
        """Measure the streamlines at the positions ``lines``."""
        return Along(*_along(tracts.points, tracts.offsets, lines, self._padded, self._to_voxel, self._step_mm))


@inline_kernel
def _coordinate(points: np.ndarray, point: int, to_voxel: np.ndarray, axis: int) -> np.float32:
    x, y, z = points[point, 0], points[point, 1], points[point, 2]
    return to_voxel[axis, 0] * x + to_voxel[axis, 1] * y + to_voxel[axis, 2] * z + to_voxel[axis, 3]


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
            outside += not is_inside(volume, x, y, z)
            length = segment_length(points, point - 1) if point > offsets[line] else 0.0
            steps = 1
            if length > step_mm:
                steps = min(math.ceil(2 * length / step_mm), _MOST_STEPS)
                length /= steps
            for left in range(steps - 1, -1, -1):
                back = np.float32(left / steps) if left else np.float32(0)
                value = interpolate(volume, between(x, x0, back), between(y, y0, back), between(z, z0, back))
                # The trapezoid rule, over the ends that have values.
                if not math.isnan(previous):
                    total, measured = total + previous * length, measured + length
                if not math.isnan(value):
                    total, measured, most = total + value * length, measured + length, max(most, value)
                previous = value
            x0, y0, z0 = x, y, z
        means[at], maxima[at] = (total / measured, most) if measured > 0 else (np.nan, np.nan)
    return means, maxima, outside
