"""Draws from the ACE posterior of one trait.

The effects and the variance are integrated out, which leaves the shares and the ratio of spreads. A histogram of the
shares' density, and two t's for the ratio given them, are the proposal of an independence Metropolis sampler, so draws
are exact and close to independent. The variance and the effects are then drawn from their conditionals. The second
coordinate is an ``angle``, with genetic = sin²(angle π/2), in which the density stays bounded for concentrations down
to a half.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bayesfiber.core.kernel import inline_kernel, kernel
from bayesfiber.twins.likelihood import MAX_LIKENESS, Squares, factorise, likely_ratio, variance_parts

WARM_UP = 50
# The prior of the ratio: this share of traits has it this many times nearer 0 than the rest.
NEARLY_EQUAL, NARROWER = 0.8, 10.0
_CELLS = 32
_ANYWHERE = 0.02  # The share of proposals from the whole space, so that nothing outside the histogram is lost.
_RATIO_FREEDOM = 15
_NEGLIGIBLE = 12.0  # In log density, below the mode.


class Prior(NamedTuple):
    """Dirichlet ``concentration`` (3,); variance ~ InverseGamma(shape, scale); effect ~ N(0, variance / precision)."""

    concentration: np.ndarray
    shape: float
    scale: float
    precision: float
    ratio_scale: float


class Histogram(NamedTuple):
    """Cell probabilities over a box with its ``corner`` (2,) and ``cell`` sides (2,)."""

    corner: np.ndarray
    cell: np.ndarray
    mass: np.ndarray
    cumulative: np.ndarray


@inline_kernel
def _shares(likeness: float, angle: float) -> tuple[float, float, float]:
    # No share is exactly 0, which a Dirichlet density could not take.
    return variance_parts(max(likeness, 1e-12), min(max(math.sin(angle * math.pi / 2) ** 2, 1e-12), 1 - 1e-12))


@inline_kernel
def _ratio_near(
    squares: Squares, prior: Prior, likeness: float, angle: float
) -> tuple[float, float, float, float, float]:
    """Given the shares: the chance of the prior's narrow part, and the ratio's mean and spread under each part."""
    h2, c2, _ = _shares(likeness, angle)
    best, precision = likely_ratio(squares, h2, c2)
    narrow, wide = precision + (NARROWER / prior.ratio_scale) ** 2, precision + prior.ratio_scale**-2
    odds = NEARLY_EQUAL / (1 - NEARLY_EQUAL) * NARROWER * math.sqrt(wide / narrow)
    odds *= math.exp((best * precision) ** 2 * (1 / narrow - 1 / wide) / 2)
    return odds / (1 + odds), best * precision / narrow, narrow**-0.5, best * precision / wide, wide**-0.5


@inline_kernel
def _log_ratio_proposal(near: tuple[float, float, float, float, float], ratio: float) -> float:
    chance, first, narrow, second, wide = near
    power = -(_RATIO_FREEDOM + 1) / 2
    inner = chance / narrow * (1 + ((ratio - first) / narrow) ** 2 / _RATIO_FREEDOM) ** power
    return math.log(inner + (1 - chance) / wide * (1 + ((ratio - second) / wide) ** 2 / _RATIO_FREEDOM) ** power)


@kernel
def log_marginal(
    squares: Squares, prior: Prior, likeness: float, angle: float, ratio: float, factor: np.ndarray
) -> float:
    """The log posterior density of a point, up to a constant."""
    h2, c2, e2 = _shares(likeness, angle)
    value = -0.5 * factorise(squares, h2, c2, ratio, prior.precision, factor)
    half = (ratio / prior.ratio_scale) ** 2 / 2
    value += math.log(1 - NEARLY_EQUAL + NEARLY_EQUAL * NARROWER * math.exp(half * (1 - NARROWER**2))) - half
    for term in range(len(factor) - 1):
        value -= math.log(factor[term, term])
    value -= (prior.shape + squares.sizes.sum() / 2) * math.log(prior.scale + factor[-1, -1] ** 2 / 2)
    # The Jacobian of (h², c²) is proportional to √(h² c²) e² (2 - e²).
    first, second, third = prior.concentration[0], prior.concentration[1], prior.concentration[2]
    if first != 0.5 or second != 0.5:
        value += (first - 0.5) * math.log(h2) + (second - 0.5) * math.log(c2)
    return value + third * math.log(e2) + math.log(2 - e2)


@kernel
def _histogram(squares: Squares, prior: Prior, factor: np.ndarray) -> Histogram:
    """Shrink a box about the posterior until it fits."""
    corner, cell = np.zeros(2), np.array([MAX_LIKENESS, 1.0]) / _CELLS
    density = np.empty(_CELLS * _CELLS)
    for zoom in range(8):
        peak = -np.inf
        for at in range(len(density)):
            u, v = corner[0] + (at // _CELLS + 0.5) * cell[0], corner[1] + (at % _CELLS + 0.5) * cell[1]
            near = _ratio_near(squares, prior, u, v)
            ratio = near[1] if near[0] > 0.5 else near[3]
            density[at] = log_marginal(squares, prior, u, v, ratio, factor) - _log_ratio_proposal(near, ratio)
            peak = max(peak, density[at])
        low, high = np.full(2, _CELLS), np.zeros(2, np.int64)
        for at in range(len(density)):
            if density[at] > peak - _NEGLIGIBLE:
                for axis, position in enumerate(divmod(at, _CELLS)):
                    low[axis] = min(low[axis], max(position - 1, 0))
                    high[axis] = max(high[axis], min(position + 2, _CELLS))
        if zoom == 7 or min(high[0] - low[0], high[1] - low[1]) > 0.7 * _CELLS:
            break
        for axis in range(2):
            corner[axis] += low[axis] * cell[axis]
            cell[axis] *= (high[axis] - low[axis]) / _CELLS
    mass = np.exp(density - peak)
    mass /= mass.sum()
    return Histogram(corner, cell, mass, np.cumsum(mass))


@inline_kernel
def _propose(histogram: Histogram, rng: Generator) -> tuple[float, float]:
    if rng.random() < _ANYWHERE:
        return MAX_LIKENESS * rng.random(), rng.random()
    corner, cell, _, cumulative = histogram
    row, column = divmod(min(int(np.searchsorted(cumulative, rng.random())), len(cumulative) - 1), _CELLS)
    return corner[0] + (row + rng.random()) * cell[0], corner[1] + (column + rng.random()) * cell[1]


@inline_kernel
def _log_proposal(histogram: Histogram, likeness: float, angle: float) -> float:
    corner, cell, mass, _ = histogram
    row, column = math.floor((likeness - corner[0]) / cell[0]), math.floor((angle - corner[1]) / cell[1])
    inside = 0 <= row < _CELLS and 0 <= column < _CELLS
    local = mass[row * _CELLS + column] / (cell[0] * cell[1]) if inside else 0.0
    return math.log(_ANYWHERE / MAX_LIKENESS + (1 - _ANYWHERE) * local)


@kernel
def _complete(squares: Squares, prior: Prior, draw: np.ndarray, factor: np.ndarray, rng: Generator) -> None:
    """Given the shares and the ratio in ``draw[:4]``, draw the variance and then the effects."""
    factorise(squares, draw[0], draw[1], draw[3], prior.precision, factor)
    draw[4] = (prior.scale + factor[-1, -1] ** 2 / 2) / rng.standard_gamma(prior.shape + squares.sizes.sum() / 2)
    terms = len(factor) - 1
    for term in range(terms - 1, -1, -1):
        total = factor[terms, term] + math.sqrt(draw[4]) * rng.standard_normal()
        for later in range(term + 1, terms):
            total -= factor[later, term] * draw[5 + later]
        draw[5 + term] = total / factor[term, term]


@kernel
def sample(squares: Squares, prior: Prior, chains: int, draws: int, thin: int, rng: Generator) -> tuple:
    """Draws (chains, draws, 5 + terms) of h², c², e², the ratio, the variance and the effects; and the acceptance."""
    factor = np.zeros(squares.gram.shape[1:])
    histogram = _histogram(squares, prior, factor)
    kept = np.empty((chains, draws, 4 + len(factor)))
    accepted = 0
    for chain in range(chains):
        likeness, angle, ratio, weight = 0.0, 0.0, 0.0, -np.inf
        for step in range(-WARM_UP, draws * thin):
            # Each chain starts anywhere in the space.
            u, v = (MAX_LIKENESS * rng.random(), rng.random()) if step == -WARM_UP else _propose(histogram, rng)
            near, t = _ratio_near(squares, prior, u, v), rng.standard_t(_RATIO_FREEDOM)
            w = near[1] + near[2] * t if rng.random() < near[0] else near[3] + near[4] * t
            offered = log_marginal(squares, prior, u, v, w, factor) - _log_proposal(histogram, u, v)
            offered -= _log_ratio_proposal(near, w)
            if offered - weight > -rng.standard_exponential():
                likeness, angle, ratio, weight = u, v, w, offered
                accepted += step >= 0
            if step >= 0 and step % thin == thin - 1:
                draw = kept[chain, step // thin]
                draw[0], draw[1], draw[2] = _shares(likeness, angle)
                draw[3] = ratio
                _complete(squares, prior, draw, factor, rng)
    return kept, accepted / (chains * draws * thin)
