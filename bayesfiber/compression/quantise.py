"""Turn aligned streamlines into as few and as small whole numbers as hold them within an error, and back.

A streamline's numbers are its midpoint less its template's, its scores on the group's axes, then its higher sines;
zeros at the end are not stored. The encoder decodes each try and measures it, so the error is checked, not estimated.
A line too jagged for a series is stored by its corners.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesfiber.compression.corners import count_points, find_corners, join_corners
from bayesfiber.compression.sine_series import SHAPE_ROWS, Sines, analyse, synthesise, within
from bayesfiber.core.kernel import inline_kernel, kernel

CORNERS = -1  # In place of a size.
LEVELS = 64
LEAD = 3 * (1 + SHAPE_ROWS)
_CORNER_GRID = 1.0  # As a share of the limit; under 2/√3, so that rounding alone stays within it.
# Chords always cut a bend on its inside, which biases what is measured along them; a series is worth some bytes more.
_SERIES_ALLOWANCE = 1.5
_ROUNDING = 0.38  # Below a half, it favours the smaller number, which is cheaper to store.
_PROMISING = 0.52  # A root-mean-square error, as a share of the limit, under which a try may pass.


class Frames(NamedTuple):
    """What places each streamline: ``templates`` and ``axes`` by ``group``, and its own flip and rotation."""

    templates: np.ndarray
    axes: np.ndarray
    group: np.ndarray
    flipped: np.ndarray
    rotations: np.ndarray


class Codes(NamedTuple):
    """For each streamline its ``size`` (a position in ``SEGMENTS``), ``level`` and number of ``rows``; and all their
    ``values``, three to a row."""

    size: np.ndarray
    level: np.ndarray
    rows: np.ndarray
    values: np.ndarray


class _Scratch(NamedTuple):
    series: np.ndarray
    scores: np.ndarray
    values: np.ndarray
    nodes: np.ndarray
    line: np.ndarray


@inline_kernel
def step_mm(level: int) -> float:
    """The size of one unit at a level."""
    return 2.0 ** (level / 4 - 10)


@inline_kernel
def _level_of(most_mm: float) -> int:
    return min(math.floor(4 * (math.log2(most_mm) + 10)), LEVELS - 1)


@kernel
def _new_scratch(sines: Sines) -> _Scratch:
    room = sines.segments[-1] + 1
    nodes, line = np.zeros((3, room), np.float32), np.zeros((room, 3), np.float32)
    return _Scratch(np.zeros((room, 3)), np.zeros(3 * room), np.zeros(3 * room, np.int32), nodes, line)


@kernel
def _to_scores(series: np.ndarray, frames: Frames, at: int, scores: np.ndarray) -> None:
    """Flip and rotate a series, take off the template, and project on the axes."""
    template, axes, rotation = frames.templates[frames.group[at]], frames.axes[frames.group[at]], frames.rotations[at]
    for row in range(1, len(series)):
        sign = -1.0 if frames.flipped[at] and row % 2 else 1.0
        x, y, z = sign * series[row, 0], sign * series[row, 1], sign * series[row, 2]
        for axis in range(3):
            series[row, axis] = rotation[axis, 0] * x + rotation[axis, 1] * y + rotation[axis, 2] * z
    flat = series.reshape(-1)
    for position in range(len(flat)):
        flat[position] -= template[position // 3, position % 3] if position < LEAD else 0.0
        scores[position] = flat[position]
    for score in range(len(axes)):
        total = 0.0
        for position in range(len(axes)):
            total += axes[score, position] * flat[3 + position]
        scores[3 + score] = total


@kernel
def _rebuild(values: np.ndarray, level: int, size: int, frames: Frames, at: int, sines: Sines, work: _Scratch) -> None:
    """Decode one streamline into ``work.line``."""
    template, axes, rotation = frames.templates[frames.group[at]], frames.axes[frames.group[at]], frames.rotations[at]
    step, series = step_mm(level), work.series[: max(len(values), LEAD) // 3]
    flat = series.reshape(-1)
    for position in range(LEAD):
        flat[position] = template[position // 3, position % 3]
    for position in range(len(values)):
        value = step * values[position]
        if position < 3:
            flat[position] += value
        elif position >= LEAD:
            flat[position] = value
        elif value != 0:
            for other in range(len(axes)):
                flat[3 + other] += value * axes[position - 3, other]
    for row in range(1, len(series)):
        sign = -1.0 if frames.flipped[at] and row % 2 else 1.0
        x, y, z = sign * series[row, 0], sign * series[row, 1], sign * series[row, 2]
        for axis in range(3):
            series[row, axis] = rotation[0, axis] * x + rotation[1, axis] * y + rotation[2, axis] * z
    synthesise(series, sines, size, work.nodes, work.line)


@kernel
def _round(scores: np.ndarray, level: int, values: np.ndarray) -> tuple[int, float]:
    """Fill ``values``; give how many to store, and roughly the mean squared error along the line."""
    step, missed = step_mm(level), 0.0
    for position in range(len(scores)):
        units = np.floor(abs(scores[position]) / step + _ROUNDING)
        values[position] = np.int32(math.copysign(units, scores[position]))
        missed += (abs(scores[position]) - units * step) ** 2
    count = len(scores)
    while count and values[count - 1] == 0:
        count -= 1
    return (count + 2) // 3 * 3, missed / 2


@kernel
def _bits(values: np.ndarray) -> float:
    total = 0.0
    for value in values:
        total += 1.5 * math.log2(1 + 2 * abs(value)) if value else 0.7
    return total


@kernel
def _search(line: np.ndarray, size: int, limits: tuple, frames: Frames, at: int, sines: Sines, work: _Scratch) -> tuple:
    """The coarsest level within ``limits`` (mm, bits) and how many of ``work.values`` it needs; or -1."""
    (limit_mm, most_bits), points = limits, sines.segments[size] + 1
    for level in range(_level_of(limit_mm), -1, -1):
        count, missed = _round(work.scores[: 3 * points], level, work.values)
        if missed > (_PROMISING * limit_mm) ** 2:
            continue
        if _bits(work.values[:count]) > most_bits:
            break
        _rebuild(work.values[:count], level, size, frames, at, sines, work)
        if within(line, work.line[:points], limit_mm):
            return level, count
    return -1, 0


@kernel
def encode(
    points: np.ndarray, offsets: np.ndarray, lengths: np.ndarray, error_mm: float, frames: Frames, sines: Sines
) -> Codes:
    """Code every streamline within ``error_mm``."""
    count, work, used = len(lengths), _new_scratch(sines), 0
    sizes, levels, rows = np.zeros(count, np.int64), np.zeros(count, np.int64), np.zeros(count, np.int64)
    values = np.empty(3 * len(points), np.int32)
    # A chord of this length strays from a tight bend by a small part of the error.
    spacing_mm = min(1.0, 1.6 * math.sqrt(error_mm))
    for at in range(count):
        line, out = points[offsets[at] : offsets[at + 1]], values[used:]
        limit_mm = error_mm - rounding_mm(line)
        sizes[at], levels[at] = CORNERS, _level_of(_CORNER_GRID * limit_mm)
        kept = find_corners(line, step_mm(levels[at]), limit_mm, out)
        size = min(np.searchsorted(sines.segments, lengths[at] / spacing_mm), len(sines.segments) - 1)
        analyse(line, lengths[at], sines, size, work.nodes, work.series)
        _to_scores(work.series[: sines.segments[size] + 1], frames, at, work.scores)
        level, needed = _search(line, size, (limit_mm, _SERIES_ALLOWANCE * _bits(out[:kept])), frames, at, sines, work)
        if level >= 0 and needed <= line.size:
            sizes[at], levels[at], kept = size, level, needed
            for position in range(kept):
                out[position] = work.values[position]
        rows[at], used = kept // 3, used + kept
    return Codes(sizes, levels, rows, values[:used].copy())


@kernel
def rounding_mm(points: np.ndarray) -> float:
    """The part of the error that is set aside for float32, here and in the file that is written in the end."""
    farthest = np.float32(0)
    for value in points.reshape(-1):
        farthest = max(farthest, abs(value))
    return 4e-6 * (100 + float(farthest))


@kernel
def decoded_sizes(codes: Codes, sines: Sines) -> np.ndarray:
    """The number of points that each streamline comes back with."""
    sizes, used = np.empty(len(codes.size), np.int64), 0
    for at, size in enumerate(codes.size):
        values = codes.values[used : used + 3 * codes.rows[at]]
        sizes[at] = count_points(values, step_mm(codes.level[at])) if size == CORNERS else sines.segments[size] + 1
        used += len(values)
    return sizes


@kernel
def decode(codes: Codes, offsets: np.ndarray, frames: Frames, sines: Sines) -> np.ndarray:
    """The points of every streamline; ``offsets`` must follow from `decoded_sizes`."""
    points, work, used = np.empty((offsets[-1], 3), np.float32), _new_scratch(sines), 0
    for at in range(len(codes.size)):
        values, line = codes.values[used : used + 3 * codes.rows[at]], points[offsets[at] : offsets[at + 1]]
        used += len(values)
        if codes.size[at] == CORNERS:
            join_corners(values, step_mm(codes.level[at]), line)
        else:
            _rebuild(values, codes.level[at], codes.size[at], frames, at, sines, work)
            for point in range(len(line)):
                for axis in range(3):
                    line[point, axis] = work.line[point, axis]
        if line[0, 0] == line[-1, 0] and line[0, 1] == line[-1, 1] and line[0, 2] == line[-1, 2]:
            # Readers drop a streamline of no length, which would renumber the rest.
            line[-1, 0] += 1e-6 * (100 + abs(line[0, 0]))
    return points
