"""Trilinear values of an image that has missing voxels."""

import math
from typing import Any

import numpy as np

from bayesfiber.core.image import Image
from bayesfiber.core.kernel import inline_kernel, kernel


def padded(image: Image) -> tuple[np.ndarray, np.ndarray]:
    """The image inside a border of NaN, which spares bounds checks, and the (3, 4) matrix from mm to its voxels."""
    volume = np.pad(np.ascontiguousarray(image.data, np.float32), 1, constant_values=np.nan)
    return volume, np.ascontiguousarray(image.grid.world_to_voxel[:3] + np.eye(4)[3])


@inline_kernel
def is_inside(volume: np.ndarray, x: np.float32, y: np.float32, z: np.float32) -> bool | np.bool_:
    """Whether a place in a `padded` volume lies in a voxel of the image."""
    width, depth, height = volume.shape
    return 0.5 <= x < width - 1.5 and 0.5 <= y < depth - 1.5 and 0.5 <= z < height - 1.5


@inline_kernel
def interpolate(volume: np.ndarray, x: np.float32, y: np.float32, z: np.float32) -> Any:
    """The value at a place in a `padded` volume. Missing voxels lend no weight, and a place inside one gives NaN."""
    if not is_inside(volume, x, y, z):
        return np.nan
    # Unsigned indices spare Numba its test for negative ones.
    i, j, k, one = np.uint32(x), np.uint32(y), np.uint32(z), np.uint32(1)
    u, v, w = x - np.float32(i), y - np.float32(j), z - np.float32(k)
    near_low = between(volume[i, j, k], volume[i, j, k + one], w)
    near_high = between(volume[i, j + one, k], volume[i, j + one, k + one], w)
    far_low = between(volume[i + one, j, k], volume[i + one, j, k + one], w)
    far_high = between(volume[i + one, j + one, k], volume[i + one, j + one, k + one], w)
    value = between(between(near_low, near_high, v), between(far_low, far_high, v), u)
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
def between(start: np.float32, end: np.float32, share: np.float32) -> np.float32:
    """The value a share of the way from one to another."""
    return start + share * (end - start)


@kernel
def interpolate_points(points: np.ndarray, volume: np.ndarray, to_voxel: np.ndarray) -> np.ndarray:
    """The values at points (n, 3) in mm, given what `padded` gives."""
    values, at = np.empty(len(points)), np.empty(3)
    for point in range(len(points)):
        for axis in range(3):
            at[axis] = to_voxel[axis, 3]
            for term in range(3):
                at[axis] += to_voxel[axis, term] * points[point, term]
        values[point] = interpolate(volume, at[0], at[1], at[2])
    return values
