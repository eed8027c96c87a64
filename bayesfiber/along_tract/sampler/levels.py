"""Each subject's level over all tracts, which enters only the tracts' flat waves.

The levels trade off against those waves' coefficients and variances, so these move first, with the levels integrated
out.
"""

import math

import numpy as np
from numpy.random import Generator

from bayesfiber.along_tract.sampler.regressions import effect_precision
from bayesfiber.along_tract.sampler.state import SUBJECTS, Data, Priors, State
from bayesfiber.core.kernel import kernel


@kernel
def update_levels(state: State, data: Data, priors: Priors, rng: Generator) -> None:
    """Move what the levels trade off against, and then draw the levels."""
    sums = np.empty((2, len(state.level)))
    for column in range(data.design.shape[1]):
        # Along a common shift of all tracts the log density is a parabola, which three points fix.
        middle = _log_density(state, data, priors, sums)
        _shift(state, data, column, -1.0)
        below = _log_density(state, data, priors, sums)
        _shift(state, data, column, 2.0)
        above = _log_density(state, data, priors, sums)
        precision = 2 * middle - below - above
        _shift(state, data, column, (above - below) / 2 / precision + rng.standard_normal() / math.sqrt(precision) - 1)
    density = _log_density(state, data, priors, sums)
    for attempt in range(12):
        wave = data.offsets[int(rng.random() * len(state.amplitude))]
        values, position = (state.variance, wave) if attempt % 3 == 2 else (state.scales, SUBJECTS)
        before = values[position]
        values[position] *= math.exp((2.5 / math.sqrt(len(state.level)) if attempt < 9 else 1) * rng.standard_normal())
        proposed = _log_density(state, data, priors, sums)
        if proposed - density > -rng.standard_exponential():
            density = proposed
        else:
            values[position] = before
    _log_density(state, data, priors, sums)
    for subject in range(len(state.level)):
        precision, linear = sums[0, subject], sums[1, subject]
        state.level[subject] = linear / precision + rng.standard_normal() / math.sqrt(precision)


@kernel
def _shift(state: State, data: Data, column: int, amount: float) -> None:
    for tract in range(len(state.amplitude)):
        state.coefficient[data.offsets[tract], column] += amount * math.sqrt(
            data.offsets[tract + 1] - data.offsets[tract]
        )


@kernel
def _log_density(state: State, data: Data, priors: Priors, sums: np.ndarray) -> float:
    """Of the flat waves, their coefficients, their log variances and the log of the subjects' scale.

    Leaves each level's precision and linear term in ``sums``.
    """
    columns, scale = data.design.shape[1], state.scales[SUBJECTS]
    total = math.log(scale) - (scale / priors.subject_scale) ** 2 / 2
    for subject in range(len(state.level)):
        sums[0, subject], sums[1, subject] = scale**-2, 0.0
    for tract in range(len(state.amplitude)):
        wave, size = data.offsets[tract], data.offsets[tract + 1] - data.offsets[tract]
        variance, share, squares = state.variance[wave], state.share[wave], 0.0
        for column in range(columns):
            tested = column >= columns - data.tested
            precision = effect_precision(state.amplitude[tract], 1.0, 0) if tested else priors.covariate_scale**-2
            squares += precision * state.coefficient[wave, column] ** 2
        for subject in range(len(state.level)):
            summed, between = 0.0, 1 + (data.counts[tract, subject] - 1) * share
            for scan in range(data.subject_offsets[subject], data.subject_offsets[subject + 1]):
                residual = state.waves[wave, scan]
                for column in range(columns):
                    residual -= data.design[scan, column] * state.coefficient[wave, column]
                summed += residual * data.present[tract, scan]
                squares += residual**2 * data.present[tract, scan] / (1 - share)
            squares -= summed**2 * share / ((1 - share) * between)
            sums[0, subject] += size * data.counts[tract, subject] / (variance * between)
            sums[1, subject] += math.sqrt(size) * summed / (variance * between)
        total -= (priors.variance_shape + (data.count_sizes[tract, 0] + columns) / 2) * math.log(variance)
        total -= (data.variance_rate[wave] + squares / 2) / variance
    for subject in range(len(state.level)):
        total += (sums[1, subject] ** 2 / sums[0, subject] - math.log(sums[0, subject] * scale**2)) / 2
    return total
