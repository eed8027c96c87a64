"""Given the errors' precisions, each wave is a Gaussian regression.

So the coefficients are integrated out while a tract's amplitude and bandwidth move, and are then drawn exactly.
"""

import math

import numpy as np
from numpy.random import Generator

from bayesfiber.along_tract.sampler.elimination import draw_solution, eliminate
from bayesfiber.along_tract.sampler.state import Data, Priors, State
from bayesfiber.core.kernel import kernel


def effect_spread(amplitude: np.ndarray, bandwidth: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """The prior standard deviation of each wave of the effect, (tracts, waves)."""
    return amplitude[:, None] * np.sqrt(typical) / (1 + (np.arange(typical.shape[1]) / bandwidth[:, None]) ** 2)


def draw_coefficients(state: State, data: Data, priors: Priors, rng: Generator) -> None:
    """Move the effect's scales, and draw the effect and the covariates."""
    band, columns = data.gaps.band, data.design.shape[2]
    weighted = state.precision[..., None] * data.design[:, None]
    gram, systems = weighted.mT @ data.design[:, None], np.zeros((*state.variance.shape, columns + 1, columns + 1))
    gram += np.diag(np.arange(columns) < columns - data.tested) / priors.covariate_scale**2
    systems[..., :-1, :-1], ends = gram[:, band], np.searchsorted(band, np.arange(band[-1] + 2))
    for at, waves in enumerate(map(slice, ends[:-1], ends[1:])):
        systems[:, waves, -1, :-1] = state.waves[:, waves] @ weighted[:, at]
    systems /= state.variance[..., None, None]
    limits = float(priors.effect_scale), priors.max_bandwidth / 2
    scales = state.amplitude, state.bandwidth
    _draw_tracts(systems, data.real.sum(axis=1), data.typical, data.tested, *limits, *scales, state.coefficient, rng)


@kernel
def _draw_tracts(
    systems: np.ndarray,
    sizes: np.ndarray,
    typical: np.ndarray,
    tested: int,
    least: float,
    half: float,
    amplitude: np.ndarray,
    bandwidth: np.ndarray,
    out: np.ndarray,
    rng: Generator,
) -> None:
    """The amplitude is Pareto from ``least`` up, and the bandwidth uniform from ``half`` to twice that."""
    first, scratch = out.shape[2] - tested, np.empty((tested + 1, tested + 1))
    for tract in range(len(systems)):
        own = systems[tract, : sizes[tract]]
        for wave in range(len(own)):
            eliminate(own[wave], 0, first)
        density = _log_evidence(own, typical[tract], amplitude[tract], bandwidth[tract], scratch)
        for step in (0.5, 0.05, 0.15, 0.05):
            height = amplitude[tract] * math.exp(step * rng.standard_normal())
            height = max(height, least**2 / height)  # Reflected at its floor.
            width = bandwidth[tract] + 2 * step * half * rng.standard_normal()
            width = half + abs(width % (2 * half) - half)  # Likewise, at both ends.
            proposed = _log_evidence(own, typical[tract], height, width, scratch)
            if proposed - density - math.log(height / amplitude[tract]) > -rng.standard_exponential():
                amplitude[tract], bandwidth[tract], density = height, width, proposed
        for wave in range(len(own)):
            for column in range(first, first + tested):
                own[wave, column, column] += _prior_precision(wave, typical[tract], amplitude[tract], bandwidth[tract])
            eliminate(own[wave], first, first + tested)
            draw_solution(own[wave], out[tract, wave], rng)


@kernel
def _prior_precision(wave: int, typical: np.ndarray, amplitude: float, bandwidth: float) -> float:
    return ((1 + (wave / bandwidth) ** 2) / amplitude) ** 2 / typical[wave]


@kernel
def _log_evidence(
    systems: np.ndarray, typical: np.ndarray, amplitude: float, bandwidth: float, scratch: np.ndarray
) -> float:
    """Of one tract's waves, whose covariates are integrated out already."""
    tested, first, total = len(scratch) - 1, systems.shape[1] - len(scratch), 0.0
    for wave in range(len(systems)):
        prior = _prior_precision(wave, typical, amplitude, bandwidth)
        for row in range(tested + 1):
            for column in range(row + 1):
                scratch[row, column] = systems[wave, first + row, first + column] + prior * (row == column)
        eliminate(scratch, 0, tested)
        for column in range(tested):
            total += scratch[tested, column] ** 2 / scratch[column, column] - math.log(scratch[column, column] / prior)
    return total / 2
