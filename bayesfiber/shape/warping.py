"""Re-parameterise curves to match a template, by dynamic programming on square-root velocities."""

import math
from typing import NamedTuple

import numpy as np

from bayesfiber.core.kernel import inline_kernel, kernel

# A step of the warp covers up to this many segments of either curve, which bounds its slope.
REACH = 4


class Steps(NamedTuple):
    """The steps that a warp may take, and the cells of the segment-by-segment grid that each one crosses."""

    size: np.ndarray  # (steps, 2): segments of the template and of the curve
    first_cell: np.ndarray  # (steps + 1,)
    cell: np.ndarray  # (cells, 2): offsets from the step's start
    weight: np.ndarray  # (cells,): the step's length in the cell, times the square root of its slope


def find_warps(template: np.ndarray, curves: np.ndarray) -> np.ndarray:
    """For each node of the template, the matching position along each curve, from 0 to 1.

    ``template`` is (nodes, 3) and ``curves`` (curves, nodes, 3), already rotated onto it.
    """
    return _find_warps(np.ascontiguousarray(template, float), np.ascontiguousarray(curves, float), _STEPS)


def apply_warps(curves: np.ndarray, warps: np.ndarray) -> np.ndarray:
    """Each curve at the positions that its warp gives."""
    position = warps * (curves.shape[1] - 1)
    before = np.minimum(position.astype(np.int64), curves.shape[1] - 2)
    share, rows = (position - before)[..., None], np.arange(len(curves))[:, None]
    return (1 - share) * curves[rows, before] + share * curves[rows, before + 1]


def elastic_distances(template: np.ndarray, aligned: np.ndarray) -> np.ndarray:
    """The angle between the square-root velocities of the template and of each aligned curve."""
    velocity = np.gradient(np.concatenate([template[None], aligned]), axis=1)
    root = velocity / np.sqrt(np.maximum(np.linalg.norm(velocity, axis=2, keepdims=True), 1e-12))
    root /= np.linalg.norm(root, axis=(1, 2), keepdims=True)
    return np.arccos(np.clip(np.einsum("nd,cnd->c", root[0], root[1:]), -1, 1))


def _list_steps(reach: int) -> Steps:
    sizes = [(a, b) for a in range(1, reach + 1) for b in range(1, reach + 1) if math.gcd(a, b) == 1]
    cells, weights, first = [], [], [0]
    for across, along in sizes:
        cuts = np.union1d(np.arange(across + 1) * along, np.arange(along + 1) * across)
        cells += list(zip(cuts[:-1] // along, cuts[:-1] // across, strict=True))
        weights += list(np.diff(cuts) / math.sqrt(across * along))
        first.append(len(cells))
    return Steps(np.array(sizes), np.array(first), np.array(cells), np.array(weights, np.float32))


_STEPS = _list_steps(REACH)


@kernel
def _find_warps(template: np.ndarray, curves: np.ndarray, steps: Steps) -> np.ndarray:
    nodes = len(template)
    warps = np.empty((len(curves), nodes))
    fixed, moving = np.empty((3, nodes - 1), np.float32), np.empty((3, nodes - 1), np.float32)
    # The grids are flat, with a left margin that no path can start from, so that every row is one plain loop.
    width = -(-nodes // 16) * 16 + REACH
    match = np.zeros(nodes * width, np.float32)
    score = np.empty(nodes * width, np.float32)
    trial = np.empty(width - REACH, np.float32)
    _square_root_velocity(template, fixed)
    for curve in range(len(curves)):
        _square_root_velocity(curves[curve], moving)
        for row in range(nodes - 1):
            for column in range(nodes - 1):
                match[row * width + REACH + column] = (
                    fixed[0, row] * moving[0, column]
                    + fixed[1, row] * moving[1, column]
                    + fixed[2, row] * moving[2, column]
                )
        _score_paths(match, score, trial, steps)
        _trace_back(match, score, steps, warps[curve])
    return warps


@kernel
def _square_root_velocity(curve: np.ndarray, out: np.ndarray) -> None:
    for node in range(len(curve) - 1):
        squared = 0.0
        for axis in range(3):
            squared += (curve[node + 1, axis] - curve[node, axis]) ** 2
        scale = 1 / math.sqrt(math.sqrt(squared) + 1e-12)
        for axis in range(3):
            out[axis, node] = (curve[node + 1, axis] - curve[node, axis]) * scale


@kernel
def _score_paths(match: np.ndarray, score: np.ndarray, trial: np.ndarray, steps: Steps) -> None:
    """The largest inner product that a path from the origin can collect on its way to each pair of nodes."""
    width = len(trial) + REACH
    columns = np.uint64(len(trial))  # Unsigned indices need no wrap-around test, so the loops vectorise.
    score[:] = -1e30
    score[REACH] = 0
    for row in range(1, len(score) // width):
        end = np.uint64(row * width + REACH)
        for step in range(len(steps.size)):
            if steps.size[step, 0] > row:
                break
            start = (row - steps.size[step, 0]) * width + REACH - steps.size[step, 1]
            for column in range(columns):
                trial[column] = score[np.uint64(start) + column]
            for cell in range(steps.first_cell[step], steps.first_cell[step + 1]):
                at, weight = np.uint64(start + steps.cell[cell, 0] * width + steps.cell[cell, 1]), steps.weight[cell]
                for column in range(columns):
                    trial[column] += weight * match[at + column]
            for column in range(columns):
                best = score[end + column]
                score[end + column] = trial[column] if trial[column] > best else best


@inline_kernel
def _step_score(match: np.ndarray, score: np.ndarray, steps: Steps, step: int, start: int, width: int) -> float:
    total = np.float64(score[start])
    for cell in range(steps.first_cell[step], steps.first_cell[step + 1]):
        total += steps.weight[cell] * match[start + steps.cell[cell, 0] * width + steps.cell[cell, 1]]
    return total


@kernel
def _trace_back(match: np.ndarray, score: np.ndarray, steps: Steps, warp: np.ndarray) -> None:
    last, width = len(warp) - 1, len(score) // len(warp)
    row = column = last
    warp[0] = 0.0
    while row > 0:
        best, across, along = -np.inf, 1, 1
        for step in range(len(steps.size)):
            up, left = steps.size[step, 0], steps.size[step, 1]
            if up <= row and left <= column:
                total = _step_score(match, score, steps, step, (row - up) * width + REACH + column - left, width)
                if total > best:
                    best, across, along = total, up, left
        for back in range(across):
            warp[row - back] = (column - back * along / across) / last
        row, column = row - across, column - along
