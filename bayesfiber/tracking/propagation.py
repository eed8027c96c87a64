"""Trace streamlines through a field of directions. Positions are voxel coordinates; directions are RAS+."""

import math
from typing import NamedTuple

import numpy as np

from bayesfiber.core.image import Grid
from bayesfiber.core.kernel import kernel, lean_inline_kernel, lean_kernel

Vector = tuple[float, float, float]

KEPT, NO_DIRECTION, TOO_SHORT, TOO_LONG = range(4)


class Field(NamedTuple):
    """Directions in white matter: ``peaks`` to follow, or else ``amplitudes`` to draw from.

    ``rows`` (x, y, z) is each voxel's row in those arrays, and -1 outside white matter. ``peaks`` is
    (rows, peaks, 3). ``amplitudes`` is (rows, axes), on the unit ``axes`` (axes, 3). ``cones`` (axes + 1, axes)
    lists the ``cone_sizes`` axes that a step along each may turn to; its last row, for a first step, lists all. Where
    there are several ``samples`` of a posterior, each has an equal run of a voxel's peaks, and each step draws one.
    """

    rows: np.ndarray
    peaks: np.ndarray
    amplitudes: np.ndarray
    axes: np.ndarray
    cones: np.ndarray
    cone_sizes: np.ndarray
    samples: int = 1


class Limits(NamedTuple):
    """``stride`` (3, 3) takes a direction to one step in voxel coordinates; ``to_world`` is the affine."""

    stride: np.ndarray
    to_world: np.ndarray
    min_cosine: float
    min_steps: int
    max_steps: int


def peak_field(white: np.ndarray, peaks: np.ndarray, samples: int = 1) -> Field:
    """A field whose nearest peak is followed, from the (voxels, samples × peaks, 3) of a mask."""
    unused = np.zeros((0, 0), np.uint8), np.zeros((0, 3)), np.zeros((0, 0), np.int32), np.zeros(0, np.int64)
    return Field(_rows(white), np.ascontiguousarray(peaks, np.float32), *unused, samples)


def odf_field(white: np.ndarray, amplitudes: np.ndarray, axes: np.ndarray, max_angle: float) -> Field:
    """A field for probabilistic tracking, from the (voxels, axes) of a mask."""
    near = np.vstack([np.abs(axes @ axes.T) >= math.cos(math.radians(max_angle)), np.ones(len(axes), bool)])
    cones = np.argsort(~near, axis=1, kind="stable").astype(np.int32)
    no_peaks = np.zeros((0, 0, 3), np.float32)
    return Field(_rows(white), no_peaks, amplitudes, np.ascontiguousarray(axes), cones, near.sum(axis=1))


def limits_on(grid: Grid, step_mm: float, max_angle: float, min_length_mm: float, max_length_mm: float) -> Limits:
    """Limits in the units that the kernel counts in."""
    least, most = math.ceil(min_length_mm / step_mm - 1e-9), math.floor(max_length_mm / step_mm + 1e-9)
    stride, affine = step_mm * grid.world_to_voxel[:3, :3], np.array(grid.affine, float, order="C")
    return Limits(np.ascontiguousarray(stride), affine, math.cos(math.radians(max_angle)), max(least, 1), most)


def _rows(white: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.where(white, np.cumsum(white).reshape(white.shape) - 1, -1), np.int32)


@lean_inline_kernel
def _row(field: Field, x: int, y: int, z: int) -> int:
    rows = field.rows
    return rows[x, y, z] if 0 <= x < rows.shape[0] and 0 <= y < rows.shape[1] and 0 <= z < rows.shape[2] else -1


@lean_inline_kernel
def _row_at(field: Field, at: Vector) -> int:
    return _row(field, math.floor(at[0] + 0.5), math.floor(at[1] + 0.5), math.floor(at[2] + 0.5))


@lean_inline_kernel
def _times(matrix: np.ndarray, row: int, vector: Vector) -> float:
    return matrix[row, 0] * vector[0] + matrix[row, 1] * vector[1] + matrix[row, 2] * vector[2]


@lean_inline_kernel
def _along(vectors: np.ndarray, row: int, heading: Vector) -> Vector:
    """One of some axes, pointing the way of ``heading``."""
    sign = -1.0 if _times(vectors, row, heading) < 0 else 1.0
    return sign * vectors[row, 0], sign * vectors[row, 1], sign * vectors[row, 2]


@lean_inline_kernel
def _drawn_sample(field: Field, rng: np.random.Generator) -> int:
    """The first peak of a sample taken at random."""
    return 0 if field.samples == 1 else int(rng.random() * field.samples) * (field.peaks.shape[1] // field.samples)


@lean_inline_kernel
def _nearest_peak(peaks: np.ndarray, first: int, count: int, heading: Vector, min_cosine: float) -> int:
    nearest = -1
    for peak in range(first, first + count):
        cosine = abs(_times(peaks, peak, heading))
        if cosine >= min_cosine:
            nearest, min_cosine = peak, cosine
    return nearest


@lean_kernel
def _draw_axis(field: Field, at: Vector, cone: int, weights: np.ndarray, rng: np.random.Generator) -> int:
    """An axis of a cone, in proportion to the trilinearly interpolated ODF; -1 if that is 0 throughout."""
    size = field.cone_sizes[cone]
    for member in range(size):
        weights[member] = 0
    x, y, z = math.floor(at[0]), math.floor(at[1]), math.floor(at[2])
    for corner in range(8):
        i, j, k = x + (corner & 1), y + (corner >> 1 & 1), z + (corner >> 2)
        row = _row(field, i, j, k)
        if row >= 0:
            share = (1 - abs(at[0] - i)) * (1 - abs(at[1] - j)) * (1 - abs(at[2] - k))
            for member in range(size):
                weights[member] += share * field.amplitudes[row, np.uint32(field.cones[cone, member])]
    total = 0.0
    for member in range(size):
        total += weights[member]
    remaining = rng.random() * total
    for member in range(size):
        remaining -= weights[member]
        if remaining < 0:
            return field.cones[cone, member]
    return -1


@lean_inline_kernel
def _store(points: np.ndarray, position: int, at: Vector, to_world: np.ndarray) -> None:
    for axis in range(3):
        points[position, axis] = _times(to_world, axis, at) + to_world[axis, 3]


@lean_kernel
def _follow(
    field: Field,
    limits: Limits,
    start: tuple[Vector, Vector, int],
    points: np.ndarray,
    weights: np.ndarray,
    rng: np.random.Generator,
) -> int:
    """Step one way from a place, heading and axis, until ``points`` is full or a limit is met; gives the steps.

    The step that leaves white matter is kept, so that a streamline ends in the tissue that it reaches.
    """
    at, heading, axis = start
    stride, count = limits.stride, field.peaks.shape[1] // field.samples
    for step in range(len(points)):
        at = at[0] + _times(stride, 0, heading), at[1] + _times(stride, 1, heading), at[2] + _times(stride, 2, heading)
        for dimension in range(3):
            if not -0.499 < at[dimension] < field.rows.shape[dimension] - 0.501:
                return step
        _store(points, step, at, limits.to_world)
        row = _row_at(field, at)
        if row < 0:
            return step + 1
        if len(field.peaks):
            axis = _nearest_peak(field.peaks[row], _drawn_sample(field, rng), count, heading, limits.min_cosine)
            if axis >= 0:
                heading = _along(field.peaks[row], axis, heading)
        else:
            axis = _draw_axis(field, at, axis, weights, rng)
            if axis >= 0:
                heading = _along(field.axes, axis, heading)
        if axis < 0:
            return step + 1
    return len(points)


@kernel
def trace(
    field: Field, limits: Limits, seeds: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Track both ways from seeds (seeds, 3). Gives the kept points in mm, and each seed's points and fate.

    A deterministic streamline starts along its voxel's strongest peak.
    """
    # One step more than the limit shows that a streamline is too long.
    room = limits.max_steps + 1
    points = np.empty((len(seeds) * (room + 1), 3), np.float32)
    behind, weights = np.empty((room, 3), np.float32), np.empty(len(field.axes))
    sizes, fates = np.zeros(len(seeds), np.int64), np.zeros(len(seeds), np.int64)
    end, anywhere = 0, (0.0, 0.0, 0.0)
    for seed in range(len(seeds)):
        at = seeds[seed, 0], seeds[seed, 1], seeds[seed, 2]
        row, axis, ahead = _row_at(field, at), 0, anywhere
        if row >= 0 and len(field.peaks):
            ahead = _along(field.peaks[row], _drawn_sample(field, rng), anywhere)
        elif row >= 0:
            axis = _draw_axis(field, at, len(field.axes), weights, rng)
            if axis >= 0:
                ahead = _along(field.axes, axis, anywhere)
        if ahead == anywhere:
            fates[seed] = NO_DIRECTION
            continue
        back = _follow(field, limits, (at, (-ahead[0], -ahead[1], -ahead[2]), axis), behind, weights, rng)
        for step in range(back):
            for dimension in range(3):
                points[end + step, dimension] = behind[back - 1 - step, dimension]
        _store(points, end + back, at, limits.to_world)
        steps = back + _follow(field, limits, (at, ahead, axis), points[end + back + 1 : end + room + 1], weights, rng)
        if limits.min_steps <= steps <= limits.max_steps:
            sizes[seed] = steps + 1
            end += steps + 1
        else:
            fates[seed] = TOO_SHORT if steps < limits.min_steps else TOO_LONG
    return points[:end], sizes, fates
