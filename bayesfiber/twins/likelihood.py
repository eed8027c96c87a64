"""The ACE likelihood of one trait from its sums of squares, and its maximum.

A point of the parameter space is (``likeness``, ``genetic``): the Fisher transform of the identical twins'
correlation, and the part of that correlation which genes explain. The constraints on A, C and E are then a box.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesfiber.core.kernel import inline_kernel, kernel

MAX_LIKENESS = 8.0  # A correlation of 1 - 2e-7.
_RIDGE = 1e-9  # Keeps a covariate that is constant among one trait's twins from stopping the fit.


class Squares(NamedTuple):
    """``gram`` (5, terms + 1, terms + 1) of [design, value] and ``sizes`` (5,), for each kind of contrast."""

    gram: np.ndarray
    sizes: np.ndarray


@inline_kernel
def variance_parts(likeness: float, genetic: float) -> tuple[float, float, float]:
    """h², c² and e² at a point."""
    unique = 2 / (math.exp(2 * likeness) + 1)
    return (1 - unique) * genetic, (1 - unique) * (1 - genetic), unique


@kernel
def factorise(squares: Squares, h2: float, c2: float, ridge: float, factor: np.ndarray) -> float:
    """Fill ``factor`` with the Cholesky factor of the weighted Gram matrix; give log det of the correlations.

    The square of the factor's last entry is the residual sum of squares of the generalised least-squares fit.
    """
    gram, count = squares
    identical, fraternal = h2 + c2, h2 / 2 + c2
    spread = (1 + identical, 1 - identical, 1 + fraternal, 1 - fraternal)
    weight = (1 / spread[0], 1 / spread[1], 1 / spread[2], 1 / spread[3])
    size = len(factor)
    for row in range(size):
        for column in range(row + 1):
            total = gram[4, row, column] + (ridge if column == row < size - 1 else 0.0)
            for kind in range(4):
                total += gram[kind, row, column] * weight[kind]
            for earlier in range(column):
                total -= factor[row, earlier] * factor[column, earlier]
            factor[row, column] = math.sqrt(max(total, 1e-12)) if row == column else total / factor[column, column]
    return count[0] * math.log(spread[0] * spread[1]) + count[2] * math.log(spread[2] * spread[3])


@kernel
def _deviance(squares: Squares, likeness: float, genetic: float, factor: np.ndarray) -> float:
    """-2 log likelihood, with the effects and the variance at their best."""
    h2, c2, _ = variance_parts(likeness, genetic)
    log_det = factorise(squares, h2, c2, _RIDGE, factor)
    people = squares.sizes.sum()
    return log_det + people * (math.log(2 * math.pi * factor[-1, -1] ** 2 / people) + 1)


@kernel
def _descend(squares: Squares, most_genetic: float, factor: np.ndarray) -> tuple[float, float, float]:
    """A grid, then a pattern search, which unlike a gradient method lands exactly on the boundary."""
    best, likeness, genetic = np.inf, 0.0, 0.0
    for row in range(30):
        for column in range(5):
            u, v = 0.001 + MAX_LIKENESS * (row / 30) ** 2, most_genetic * column / 4
            value = _deviance(squares, u, v, factor)
            if value < best:
                best, likeness, genetic = value, u, v
    step = 0.125
    while step > 1e-7:
        before, from_u, from_v = best, likeness, genetic
        for move in range(9):
            u = min(max(from_u + step * (move // 3 - 1), 0.0), MAX_LIKENESS)
            v = min(max(from_v + step * (move % 3 - 1), 0.0), most_genetic)
            value = _deviance(squares, u, v, factor)
            if value < best:
                best, likeness, genetic = value, u, v
        if best > before - 1e-11:
            step /= 2
    return best, likeness, genetic


@kernel
def maximise(squares: Squares) -> tuple[float, float, float, float, float]:
    """The variances A, C and E at the maximum, its deviance, and the deviance with A held at 0."""
    factor = np.zeros(squares.gram.shape[1:])
    null, likeness, genetic = _descend(squares, 0.0, factor)
    full, free_likeness, free_genetic = _descend(squares, 1.0, factor)
    if full < null - 1e-8:
        likeness, genetic = free_likeness, free_genetic
    deviance = _deviance(squares, likeness, genetic, factor)
    variance = factor[-1, -1] ** 2 / squares.sizes.sum()
    h2, c2, e2 = variance_parts(likeness, genetic)
    return h2 * variance, c2 * variance, e2 * variance, deviance, null
