"""The errors' variances and tails. The gamma variables that make errors a t are integrated out while these move."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bayesfiber.along_tract.sampler.state import (
    GROUP_SPREAD,
    LOCAL_SPREAD,
    SOURCE_SPREAD,
    TAIL_RATE,
    TAIL_SHAPE,
    VARIANCE_SHAPE,
    Data,
    Priors,
    State,
)
from bayesfiber.core.kernel import kernel


class Bands(NamedTuple):
    """``squares`` (tracts, bands, rows) sums each row's squared errors over a band, each over its variance.

    ``logs`` (tracts, bands, groups + sources) has the log spreads, and ``density`` each band's log likelihood.
    """

    squares: np.ndarray
    sizes: np.ndarray
    present: np.ndarray
    group: np.ndarray
    loads: np.ndarray
    logs: np.ndarray
    tail: np.ndarray
    density: np.ndarray


def row_variances(log_spreads: np.ndarray, data: Data) -> np.ndarray:
    """Each row's variance over that of one scan of the first group, (tracts, bands, rows)."""
    variances, groups = np.exp(2 * log_spreads), data.group.max()
    source, group = variances[..., groups:], np.concatenate([np.ones((*variances.shape[:2], 1)), variances], axis=2)
    return group[..., data.group] * (1 + source @ data.loads.mT) / (1 + source.sum(axis=2, keepdims=True))


def draw_spreads(state: State, data: Data, priors: Priors, residuals: np.ndarray, rng: Generator) -> None:
    """Draw each wave's variance, move the bands' scales and tails, and draw the rows' precisions."""
    squares, covariates, band = residuals**2, state.coefficient[..., : -data.tested], data.gaps.band
    shape = VARIANCE_SHAPE + covariates.shape[2] / 2
    rate = VARIANCE_SHAPE * data.typical + np.einsum("twc,twc->tw", covariates, covariates) / (
        2 * priors.covariate_scale**2
    )
    summed = np.einsum("twr,twr->tw", squares, state.precision[:, band])
    gamma = rng.standard_gamma(shape + data.present.sum(axis=1, keepdims=True) / 2, rate.shape)
    state.variance = np.where(data.real, (rate + summed / 2) / gamma, 1)

    sizes, squares = data.band_sizes, (data.in_band / state.variance[:, None]) @ squares
    bands = Bands(
        squares, sizes, data.present, data.group, data.loads, state.log_spreads, state.tail, np.empty(sizes.shape)
    )
    pull = (rate / state.variance * data.real) @ data.in_band.T
    state.variance *= _move_bands(bands, shape, pull, state.group_level, math.log(priors.subject_scale), rng)[:, band]
    _move_shared(bands, state.group_level, rng)
    gamma = rng.standard_gamma((state.tail + sizes)[..., None] / 2, squares.shape)
    spread = state.tail[:, None] * row_variances(state.log_spreads, data) + squares
    state.precision = 2 * gamma / spread * data.present[:, None]


@kernel
def _log_likelihood(bands: Bands, tract: int, band: int, scale: float, tail: float) -> float:
    """Of one band with its variances multiplied by ``scale``, less what no move changes."""
    size, sources = bands.sizes[tract, band], bands.loads.shape[2]
    groups, own = bands.logs.shape[2] - sources, np.ones(bands.logs.shape[2] + 1)
    shared = 1.0
    for at in range(groups + sources):
        own[at + 1] = math.exp(2 * bands.logs[tract, band, at])
        shared += own[at + 1] * (at >= groups)
    total, rows, variances, misfits = 0.0, 0, 1.0, 1.0
    for row in range(len(bands.group)):
        if bands.present[tract, row]:
            variance = 1.0
            for at in range(sources):
                variance += own[groups + 1 + at] * bands.loads[tract, row, at]
            variance *= scale / shared * own[bands.group[row]]
            variances, misfits = (
                variances * variance,
                misfits * (1 + bands.squares[tract, band, row] / (variance * tail)),
            )
            rows += 1
            if rows % 8 == 0:  # One logarithm serves several rows.
                total -= size * math.log(variances) + (tail + size) * math.log(misfits)
                variances = misfits = 1.0
    total -= size * math.log(variances) + (tail + size) * math.log(misfits)
    return total / 2 + rows * (math.lgamma((tail + size) / 2) - math.lgamma(tail / 2) - size / 2 * math.log(tail))


@kernel
def _move_bands(
    bands: Bands, shape: float, pull: np.ndarray, level: np.ndarray, source: float, rng: Generator
) -> np.ndarray:
    """Move each band's variances at once, since singly the rows' precisions hold them; and its spreads.

    Gives the factor by which each band's variances have changed.
    """
    factors, members = np.ones(pull.shape), np.zeros(len(level) + 1)
    for group in bands.group:
        members[group] += 1
    for tract in range(pull.shape[0]):
        for band in range(pull.shape[1]):
            size, tail, logs = bands.sizes[tract, band], bands.tail[band], bands.logs[tract, band]
            # A row's worth for a log spread. Under a t, many waves tell no more than its degrees of freedom.
            worth, density = (
                2 * max(size, 0.1) * tail / (size + tail + 2),
                _log_likelihood(bands, tract, band, 1.0, tail),
            )
            jump = 4.8 / math.sqrt(worth * len(bands.group)) * rng.standard_normal()
            gain = _log_likelihood(bands, tract, band, math.exp(jump), tail) - density
            if gain - shape * size * jump - pull[tract, band] * math.expm1(-jump) > -rng.standard_exponential():
                factors[tract, band] = math.exp(jump)
                for row in range(len(bands.group)):
                    bands.squares[tract, band, row] /= factors[tract, band]
                density = _log_likelihood(bands, tract, band, 1.0, tail)
            for at in range(len(logs)):
                centre, spread, rows = (
                    (level[at], LOCAL_SPREAD, members[at + 1]) if at < len(level) else (source, SOURCE_SPREAD, 10.0)
                )
                before, step = logs[at], 2.4 * min(1 / math.sqrt(worth * rows), spread)
                logs[at] += step * (0.4 + 0.8 * rng.random()) * rng.standard_normal()
                proposed = _log_likelihood(bands, tract, band, 1.0, tail)
                prior = ((before - centre) ** 2 - (logs[at] - centre) ** 2) / (2 * spread**2)
                if proposed - density + prior > -rng.standard_exponential():
                    density = proposed
                else:
                    logs[at] = before
            bands.density[tract, band] = density
    return factors


@kernel
def _move_shared(bands: Bands, level: np.ndarray, rng: Generator) -> None:
    """Each band's degrees of freedom, by long steps and short; and each group's level given its bands."""
    tracts, count = bands.sizes.shape
    for band in range(count):
        density = 0.0
        for tract in range(tracts):
            density += bands.density[tract, band]
        for reach in (24.0, 3.0, 8.0, 3.0):
            before, proposed = bands.tail[band], 0.0
            tail = before * math.exp(min(reach / math.sqrt(tracts * len(bands.group)), 1.5) * rng.standard_normal())
            for tract in range(tracts):
                proposed += _log_likelihood(bands, tract, band, 1.0, tail)
            prior = TAIL_SHAPE * math.log(tail / before) - TAIL_RATE * (tail - before)
            if proposed - density + prior > -rng.standard_exponential():
                bands.tail[band], density = tail, proposed
    precision = GROUP_SPREAD**-2 + tracts * count / LOCAL_SPREAD**2
    for group in range(len(level)):
        total = 0.0
        for cell in range(tracts * count):
            total += bands.logs[cell // count, cell % count, group]
        level[group] = total / LOCAL_SPREAD**2 / precision + rng.standard_normal() / math.sqrt(precision)
