"""A streamline's length and intrinsic shape, which no turn or shift changes."""

import math

import numpy as np

from bayesfiber.core.kernel import inline_kernel, kernel

FORM = ("log length", "chord", "half chords", "middle chord", "breadth", "depth", "kink")
"""Length in brain radii; five measures of shape, as shares of the length; and an angle in radians."""

NODES = 97
# Shape is read from every eighth node, so that the jitter of probabilistic tracking adds no length.
STRIDE = 8
# Tracking turns this much more at one place than elsewhere without any fault; a wrong join turns more.
_USUAL_KINK = 0.3


def form_of(curves: np.ndarray, radius_mm: float) -> np.ndarray:
    """The quantities of ``FORM``, from curves (streamlines, NODES, 3) in a brain of that radius."""
    return np.column_stack([_length_and_shape(curves[:, ::STRIDE], radius_mm), _kinks(curves)]).astype(np.float32)


def _length_and_shape(curves: np.ndarray, radius_mm: float) -> np.ndarray:
    length = np.maximum(np.linalg.norm(np.diff(curves, axis=1), axis=2).sum(axis=1), 1e-9)
    centred = curves - curves.mean(axis=1, keepdims=True)
    spread = np.sqrt(np.abs(np.linalg.eigvalsh(centred.transpose(0, 2, 1) @ centred / curves.shape[1])))

    def chord(start: int, stop: int) -> np.ndarray:
        return np.linalg.norm(curves[:, start] - curves[:, stop], axis=1)

    quarter = curves.shape[1] // 4
    halves = chord(0, 2 * quarter) + chord(2 * quarter, -1)
    shape = np.column_stack([chord(0, -1), halves, 2 * chord(quarter, 3 * quarter), spread[:, 1], spread[:, 0]])
    return np.column_stack([np.log(length / radius_mm), shape / length[:, None]])


@kernel
def _kinks(curves: np.ndarray) -> np.ndarray:
    """The most that a turn passes those on either side of it together, away from the bends into the cortex.

    A bend turns all along and scores nothing, however tight it is; a corner scores its angle.
    """
    kinks, turns = np.full(len(curves), _USUAL_KINK), np.empty(NODES - 3)
    for line in range(len(curves)):
        for node in range(STRIDE - 2, len(turns) - STRIDE + 2):
            turns[node] = _turn(curves, line, node)
        for node in range(STRIDE, len(turns) - STRIDE):
            kinks[line] = max(kinks[line], turns[node] - turns[node - 2] - turns[node + 2])
    return kinks


@inline_kernel
def _turn(curves: np.ndarray, line: int, node: int) -> float:
    """The angle from a step to the next but one: the step between may cut a corner, and would halve it."""
    product = before = after = 0.0
    for axis in range(3):
        first = curves[line, node + 1, axis] - curves[line, node, axis]
        second = curves[line, node + 3, axis] - curves[line, node + 2, axis]
        product, before, after = product + first * second, before + first**2, after + second**2
    return math.acos(min(max(product / math.sqrt(max(before * after, 1e-48)), -1.0), 1.0))
