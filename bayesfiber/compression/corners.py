"""A streamline as a few of its own points, on a grid: for kinks and jitter, which a series needs many terms for."""

import math

import numpy as np

from bayesfiber.compression.sine_series import nearest_on_segment
from bayesfiber.core.kernel import inline_kernel, kernel

_LOOK_AHEAD = 3  # Rounding can fail one point and pass the next.
_MOST_SKIPPED = 200  # Keeps the search linear in a streamline's points.
_MOST_PIECES = 64


@kernel
def find_corners(line: np.ndarray, step_mm: float, limit_mm: float, values: np.ndarray) -> int:
    """Write the first corner and the moves to the others, in units of ``step_mm``; give the number of values.

    Every point stays within ``limit_mm`` of the segment that replaces it. Since the segment's ends are within that
    of the stretch's ends, the bound holds from the segment to the stretch as well.
    """
    chord, start, count = np.zeros((2, 3), np.float32), 0, 3
    for axis in range(3):
        values[axis] = round(line[0, axis] / step_mm)
    while start < len(line) - 1:
        end = reach = start + 1
        while reach < min(len(line) - 1, end + _LOOK_AHEAD, start + _MOST_SKIPPED):
            reach += 1
            for axis in range(3):
                chord[0, axis] = round(line[start, axis] / step_mm) * step_mm
                chord[1, axis] = round(line[reach, axis] / step_mm) * step_mm
            point = start + 1
            while point < reach and nearest_on_segment(line, point, chord, 0, np.float32(0))[0] <= limit_mm**2:
                point += 1
            if point == reach:
                end = reach
        for axis in range(3):
            values[count + axis] = round(line[end, axis] / step_mm) - round(line[start, axis] / step_mm)
        start, count = end, count + 3
    return count


@inline_kernel
def _pieces(values: np.ndarray, first: int, step_mm: float) -> int:
    """Long segments come back with a point about every millimetre, for programs that look only at points."""
    units = max(abs(np.int64(values[first])), abs(np.int64(values[first + 1])), abs(np.int64(values[first + 2])))
    return min(max(math.ceil(units * step_mm), 1), _MOST_PIECES)


@kernel
def count_points(values: np.ndarray, step_mm: float) -> int:
    """How many points `join_corners` makes."""
    total = 1
    for first in range(3, len(values), 3):
        total += _pieces(values, first, step_mm)
    return total


@kernel
def join_corners(values: np.ndarray, step_mm: float, line: np.ndarray) -> None:
    """Undo `find_corners` into ``line``."""
    for axis in range(3):
        units, point = np.int64(values[axis]), 0
        for first in range(3, len(values), 3):
            pieces = _pieces(values, first, step_mm)
            for piece in range(pieces):
                line[point + piece, axis] = (units + values[first + axis] * (piece / pieces)) * step_mm
            units, point = units + values[first + axis], point + pieces
        line[point, axis] = units * step_mm
