"""The ACE likelihood of one trait from its sums of squares, and its maximum.

A point of the parameter space is (``likeness``, ``genetic``): the Fisher transform of the identical twins'
correlation, and the part of that correlation which genes explain. The constraints on A, C and E are then a box.
``ratio`` is the log of the fraternal twins' standard deviation over the identical twins'.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesfiber.core.kernel import inline_kernel, kernel

MAX_LIKENESS = 8.0  # A correlation of 1 - 2e-7.
_RIDGE = 1e-9  # Keeps a covariate that is constant among one trait's twins from stopping the fit.


class Squares(NamedTuple):
    """For each kind of contrast: the ``gram`` matrix of [design, value], its count, and what least squares leaves."""

    gram: np.ndarray
    sizes: np.ndarray
    power: np.ndarray


@inline_kernel
def variance_parts(likeness: float, genetic: float) -> tuple[float, float, float]:
    """h², c² and e² at a point."""
    unique = 2 / (math.exp(2 * likeness) + 1)
    return (1 - unique) * genetic, (1 - unique) * (1 - genetic), unique


@inline_kernel
def likely_ratio(squares: Squares, h2: float, c2: float) -> tuple[float, float]:
    """Nearly the best ratio for these shares, and its precision."""
    power, count = squares.power, squares.sizes
    identical = power[0] / (1 + h2 + c2) + power[1] / (1 - h2 - c2) + power[4]
    fraternal = power[2] / (1 + h2 / 2 + c2) + power[3] / (1 - h2 / 2 - c2) + power[5]
    first, second = 2 * count[0] + count[4], 2 * count[2] + count[5]
    return math.log((fraternal + 1e-12) / second * first / identical) / 2, 2 * first * second / (first + second)


@kernel
def factorise(squares: Squares, h2: float, c2: float, ratio: float, ridge: float, factor: np.ndarray) -> float:
    """Fill ``factor`` with the Cholesky factor of the weighted Gram matrix; give log det of the correlations.

    The square of the factor's last entry is the residual sum of squares of the generalised least-squares fit.
    """
    gram, count, wider = squares.gram, squares.sizes, math.exp(ratio)
    identical, fraternal = h2 + c2, h2 / 2 + c2
    spread = (1 + identical, 1 - identical, 1 + fraternal, 1 - fraternal)
    weight = (wider / spread[0], wider / spread[1], 1 / (wider * spread[2]), 1 / (wider * spread[3]), wider, 1 / wider)
    size = len(factor)
    for row in range(size):
        for column in range(row + 1):
            total = ridge if column == row < size - 1 else 0.0
            for kind in range(6):
                total += gram[kind, row, column] * weight[kind]
            for earlier in range(column):
                total -= factor[row, earlier] * factor[column, earlier]
            factor[row, column] = math.sqrt(max(total, 1e-12)) if row == column else total / factor[column, column]
    scales = ratio * (2 * count[2] + count[5] - 2 * count[0] - count[4])
    return scales + count[0] * math.log(spread[0] * spread[1]) + count[2] * math.log(spread[2] * spread[3])


@kernel
def _deviance(squares: Squares, likeness: float, genetic: float, free: bool, factor: np.ndarray) -> tuple[float, float]:
    """-2 log likelihood, with the effects, the variance and a ``free`` ratio at their best; and that ratio."""
    h2, c2, _ = variance_parts(likeness, genetic)
    ratio = likely_ratio(squares, h2, c2)[0] if free else 0.0
    log_det = factorise(squares, h2, c2, ratio, _RIDGE, factor)
    people = squares.sizes.sum()
    return log_det + people * (math.log(2 * math.pi * factor[-1, -1] ** 2 / people) + 1), ratio


@kernel
def _descend(squares: Squares, most_genetic: float, free: bool, factor: np.ndarray) -> tuple[float, float, float]:
    """A grid, then a pattern search, which unlike a gradient method lands exactly on the boundary."""
    best, likeness, genetic = np.inf, 0.0, 0.0
    for row in range(30):
        for column in range(5):
            u, v = 0.001 + MAX_LIKENESS * (row / 30) ** 2, most_genetic * column / 4
            value = _deviance(squares, u, v, free, factor)[0]
            if value < best:
                best, likeness, genetic = value, u, v
    step = 0.125
    while step > 1e-7:
        before, from_u, from_v = best, likeness, genetic
        for move in range(9):
            u = min(max(from_u + step * (move // 3 - 1), 0.0), MAX_LIKENESS)
            v = min(max(from_v + step * (move % 3 - 1), 0.0), most_genetic)
            value = _deviance(squares, u, v, free, factor)[0]
            if value < best:
                best, likeness, genetic = value, u, v
        if best > before - 1e-11:
            step /= 2
    return best, likeness, genetic


@kernel
def maximise(squares: Squares, free: bool) -> tuple[float, float, float, float, float, float]:
    """The variances A, C and E at the maximum, its deviance, the deviance with A held at 0, and the ratio."""
    factor = np.zeros(squares.gram.shape[1:])
    null, likeness, genetic = _descend(squares, 0.0, free, factor)
    full, free_likeness, free_genetic = _descend(squares, 1.0, free, factor)
    if full < null - 1e-8:
        likeness, genetic = free_likeness, free_genetic
    deviance, ratio = _deviance(squares, likeness, genetic, free, factor)
    variance = factor[-1, -1] ** 2 / squares.sizes.sum()
    h2, c2, e2 = variance_parts(likeness, genetic)
    return h2 * variance, c2 * variance, e2 * variance, deviance, null, ratio
