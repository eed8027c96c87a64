"""A streamline as its chord plus a sine series, and a bound on the distance between two lines.

The rows of a series are the chord's midpoint, half the chord, then the amplitudes of sin(πt), sin(2πt)... Unlike
cosines, these leave no kink at the ends, so they fall off as the cube of the frequency.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from bayesfiber.core.geometry import resample, segment_length
from bayesfiber.core.kernel import inline_kernel, kernel
from bayesfiber.core.tractogram import Tractogram

SHAPE_ROWS = 12  # Half the chord and the first sines: the part that templates and FPCA describe.
SEGMENTS = np.array([16, 24, 32, 48, 64, 80, 96, 128, 160, 192, 224, 256, 320, 384, 512, 768])
REVERSAL = (-1.0) ** np.arange(SHAPE_ROWS + 1)[:, None]  # What running the other way does to the leading rows.
_OUTLINE_SEGMENTS = 48


class Sines(NamedTuple):
    """For each n of ``segments``, a table (n, n + 1) of sin(πki / n), at ``starts`` in ``values``."""

    segments: np.ndarray
    starts: np.ndarray
    values: np.ndarray


@cache
def sine_tables() -> Sines:
    """The tables, made once."""
    tables = [np.sin(np.pi * np.outer(np.arange(n), np.arange(n + 1)) / n).ravel() for n in SEGMENTS]
    starts = np.cumsum([0, *map(len, tables)])
    return Sines(SEGMENTS, starts, np.concatenate(tables, dtype=np.float32))


def leading_rows(tracts: Tractogram) -> np.ndarray:
    """The midpoint and the shape rows of every streamline, (streamlines, 1 + SHAPE_ROWS, 3)."""
    t = np.linspace(0, 1, _OUTLINE_SEGMENTS + 1)
    functions = np.column_stack([np.ones_like(t), 2 * t - 1, np.sin(np.pi * np.outer(t, range(1, len(t) - 1)))])
    return np.linalg.inv(functions)[: 1 + SHAPE_ROWS] @ resample(tracts, len(t))


@inline_kernel
def _table(sines: Sines, size: int) -> np.ndarray:
    segments = sines.segments[size]
    return sines.values[sines.starts[size] : sines.starts[size + 1]].reshape(segments, segments + 1)


@kernel
def analyse(line: np.ndarray, length: float, sines: Sines, size: int, nodes: np.ndarray, rows: np.ndarray) -> None:
    """Fill ``rows[:segments + 1]`` with the series of ``line`` at equal steps. ``nodes`` (3, room) is scratch."""
    table = _table(sines, size)
    segments, last = len(table), len(line) - 1
    start, passed, step = 0, 0.0, segment_length(line, 0)
    for node in range(segments + 1):
        t = node / segments
        while passed + step < t * length and start < last - 1:
            passed, start = passed + step, start + 1
            step = segment_length(line, start)
        share = min((t * length - passed) / step, 1.0) if step > 0 else 0.0
        for axis in range(3):
            point = (1 - share) * line[start, axis] + share * line[start + 1, axis]
            nodes[axis, node] = point - (1 - t) * line[0, axis] - t * line[last, axis]
    for axis in range(3):
        rows[0, axis] = (np.float64(line[last, axis]) + line[0, axis]) / 2
        rows[1, axis] = (np.float64(line[last, axis]) - line[0, axis]) / 2
    xs, ys, zs = nodes[0], nodes[1], nodes[2]
    for frequency in range(1, segments):
        wave = table[frequency]
        x = y = z = np.float32(0)
        for node in range(len(wave)):
            x += wave[node] * xs[node]
            y += wave[node] * ys[node]
            z += wave[node] * zs[node]
        rows[frequency + 1, 0], rows[frequency + 1, 1] = 2 * x / segments, 2 * y / segments
        rows[frequency + 1, 2] = 2 * z / segments


@kernel
def synthesise(rows: np.ndarray, sines: Sines, size: int, nodes: np.ndarray, line: np.ndarray) -> None:
    """Fill ``line[:segments + 1]`` with the points of a series. ``nodes`` (3, room) is scratch."""
    table = _table(sines, size)
    segments = len(table)
    for axis in range(3):
        values = nodes[axis]
        for node in range(segments + 1):
            values[node] = 0
        for row in range(len(rows) - 1, 1, -1):
            amplitude, wave = np.float32(rows[row, axis]), table[row - 1]
            if amplitude != 0:
                for node in range(len(wave)):
                    values[node] += amplitude * wave[node]
        for node in range(segments + 1):
            line[node, axis] = values[node] + rows[0, axis] + (2 * node / segments - 1) * rows[1, axis]


@inline_kernel
def nearest_on_segment(points: np.ndarray, point: int, line: np.ndarray, start: int, least: np.float32) -> tuple:
    """The squared distance from a point to the segment after ``start``, from the share ``least`` on; and where."""
    end = min(start + 1, len(line) - 1)
    ux, uy, uz = line[end, 0] - line[start, 0], line[end, 1] - line[start, 1], line[end, 2] - line[start, 2]
    x, y, z = points[point, 0] - line[start, 0], points[point, 1] - line[start, 1], points[point, 2] - line[start, 2]
    share = (x * ux + y * uy + z * uz) / (ux * ux + uy * uy + uz * uz + np.float32(1e-20))
    share = min(max(share, least), np.float32(1))
    return (x - share * ux) ** 2 + (y - share * uy) ** 2 + (z - share * uz) ** 2, share


@kernel
def within(first: np.ndarray, second: np.ndarray, limit_mm: float) -> bool:
    """True only if the two lines are within ``limit_mm`` of each other everywhere, between their points too.

    It walks both lines forward, pairing each point with a place on the other. Between two such pairs both lines are
    straight, so their distance peaks at a pair. This bounds the Fréchet distance, and so Hausdorff's.
    """
    limit = limit_mm**2
    i, j, last_i, last_j = 0, 0, len(first) - 1, len(second) - 1
    starts = ends = 0.0
    for axis in range(3):
        starts += (first[0, axis] - second[0, axis]) ** 2
        ends += (first[last_i, axis] - second[last_j, axis]) ** 2
    if not max(starts, ends) <= limit:
        return False
    along_first = along_second = np.float32(0)
    while i < last_i or j < last_j:
        by_first, on_second = nearest_on_segment(first, min(i + 1, last_i), second, j, along_second)
        by_second, on_first = nearest_on_segment(second, min(j + 1, last_j), first, i, along_first)
        if j == last_j or (i < last_i and by_first <= by_second):
            apart, i, along_first, along_second = by_first, i + 1, np.float32(0), on_second
        else:
            apart, j, along_first, along_second = by_second, j + 1, on_first, np.float32(0)
        if apart > limit or math.isnan(apart):
            return False
    return True
