"""Given the subjects' levels and the gaps, each wave is a conjugate regression.

So its coefficients and variance are integrated out while its share and the effects' scales move, and are then drawn
exactly. That removes the funnel between a small amplitude and its coefficients.
"""

import math

import numpy as np
from numpy.random import Generator

from bayesfiber.along_tract.sampler.elimination import draw_solution, eliminate
from bayesfiber.along_tract.sampler.state import EFFECTS, Data, Priors, State
from bayesfiber.core.kernel import inline_kernel, kernel

_STEPS = 4


@inline_kernel
def effect_precision(amplitude: float, bandwidth: float, wave: int) -> float:
    """The prior precision of a wave of the effect, relative to that wave's errors."""
    return ((1 + (wave / bandwidth) ** 2) / amplitude) ** 2


@kernel
def update_shares(state: State, data: Data, priors: Priors, rng: Generator) -> None:
    """Move each wave's share of variance between subjects, and leave its cross-products in ``reduced``."""
    columns = data.design.shape[1]
    work, ridge = np.empty((columns + 1, columns + 1)), priors.covariate_scale**-2
    for tract in range(len(state.amplitude)):
        moments, sizes = data.design_moments[tract].copy(), data.count_sizes[tract]
        shape, subjects = priors.variance_shape + sizes[0] / 2, sizes[1:].sum()
        step = 2.4 * math.sqrt(2 / max(sizes[0] - subjects, 1) + 8 / subjects)
        for wave in range(data.offsets[tract], data.offsets[tract + 1]):
            _wave_moments(state, data, tract, wave, moments)
            reduced, rate = state.reduced[wave], data.variance_rate[wave]
            precision = effect_precision(state.amplitude[tract], state.bandwidth[tract], wave - data.offsets[tract])
            density = -np.inf
            for attempt in range(1 + _STEPS if data.repeated else 0):
                share = state.share[wave]
                share /= share + (1 - share) * math.exp(step * rng.standard_normal() if attempt else 0.0)
                proposed = _reduce(moments, sizes, share, ridge, data.tested, reduced) + math.log(share * (1 - share))
                proposed += _evidence(reduced, data.tested, precision, shape, rate, work)
                if proposed - density > -rng.standard_exponential():
                    state.share[wave], density = share, proposed
            _reduce(moments, sizes, state.share[wave], ridge, data.tested, reduced)


@kernel
def update_effect_scales(state: State, data: Data, priors: Priors, rng: Generator) -> None:
    """Random walks on the logs of each tract's amplitude and bandwidth, and of the scale that amplitudes share."""
    tracts = len(state.amplitude)
    evidence, moved = np.empty(tracts), np.empty(tracts)
    for tract in range(tracts):
        amplitude, bandwidth = state.amplitude[tract], state.bandwidth[tract]
        evidence[tract] = _tract_evidence(state, data, priors, tract, amplitude, bandwidth)
        for attempt in range(2 * _STEPS):
            jump = math.exp((0.4 if attempt % 4 < 2 else 0.8 if attempt % 2 else 1.8) * rng.standard_normal())
            new_amplitude = amplitude if attempt % 2 else amplitude * jump
            new_bandwidth = bandwidth * jump if attempt % 2 else bandwidth
            proposed = _tract_evidence(state, data, priors, tract, new_amplitude, new_bandwidth)
            gain = proposed + _tract_prior(new_amplitude, new_bandwidth, state.scales[EFFECTS], priors)
            gain -= evidence[tract] + _tract_prior(amplitude, bandwidth, state.scales[EFFECTS], priors)
            if gain > -rng.standard_exponential():
                amplitude, bandwidth, evidence[tract] = new_amplitude, new_bandwidth, proposed
        state.amplitude[tract], state.bandwidth[tract] = amplitude, bandwidth
    for attempt in range(2 * _STEPS):
        # Where the data say little, the shared scale can move only if it takes the amplitudes along.
        together = attempt % 2 == 0
        jump = math.exp((1.5 if attempt % 4 == 0 else 3 / math.sqrt(tracts + 1)) * rng.standard_normal())
        scale, carried = state.scales[EFFECTS], jump if together else 1.0
        gain = math.log(jump) - (jump**2 - 1) * (scale / priors.effect_scale) ** 2 / 2
        for tract in range(tracts):
            amplitude, bandwidth = state.amplitude[tract], state.bandwidth[tract]
            moved[tract] = evidence[tract]
            if together:
                moved[tract] = _tract_evidence(state, data, priors, tract, amplitude * jump, bandwidth)
            gain += moved[tract] + _tract_prior(amplitude * carried, bandwidth, scale * jump, priors)
            gain -= evidence[tract] + _tract_prior(amplitude, bandwidth, scale, priors)
        if gain > -rng.standard_exponential():
            state.scales[EFFECTS] *= jump
            for tract in range(tracts):
                state.amplitude[tract] *= carried
                evidence[tract] = moved[tract]


@kernel
def draw_regressions(state: State, data: Data, priors: Priors, rng: Generator) -> None:
    """Draw each wave's variance, and then its coefficients."""
    columns = data.design.shape[1]
    for tract in range(len(state.amplitude)):
        shape = priors.variance_shape + data.count_sizes[tract, 0] / 2
        for wave in range(data.offsets[tract], data.offsets[tract + 1]):
            system = state.reduced[wave]
            precision = effect_precision(state.amplitude[tract], state.bandwidth[tract], wave - data.offsets[tract])
            for column in range(columns - data.tested, columns):
                system[column, column] += precision
            eliminate(system, columns - data.tested, columns, columns)
            state.variance[wave] = (data.variance_rate[wave] + system[columns, columns] / 2) / rng.standard_gamma(shape)
            draw_solution(system, state.variance[wave], state.coefficient[wave], rng)


@inline_kernel
def _wave_moments(state: State, data: Data, tract: int, wave: int, moments: np.ndarray) -> None:
    """Fill the last row of a tract's ``design_moments`` with one wave, less the subjects' levels."""
    columns = data.design.shape[1]
    loading = math.sqrt(data.offsets[tract + 1] - data.offsets[tract]) if wave == data.offsets[tract] else 0.0
    for count in range(len(moments)):
        for column in range(columns + 1):
            moments[count, columns, column] = 0.0
    for subject in range(len(state.level)):
        total, count = 0.0, data.counts[tract, subject]
        for scan in range(data.subject_offsets[subject], data.subject_offsets[subject + 1]):
            value = (state.waves[wave, scan] - loading * state.level[subject]) * data.present[tract, scan]
            total += value
            moments[0, columns, columns] += value * value
            for column in range(columns):
                moments[0, columns, column] += value * data.design[scan, column]
        if data.repeated and count:
            moments[count, columns, columns] += total * total / count
            for column in range(columns):
                moments[count, columns, column] += total * data.design_means[tract, subject, column]


@kernel
def _reduce(moments: np.ndarray, sizes: np.ndarray, share: float, ridge: float, tested: int, out: np.ndarray) -> float:
    """Cross-products where a subject's scans correlate by ``share``, with the covariates integrated out.

    Gives the log of the factor that this leaves in the evidence.
    """
    columns, log_determinant = len(out) - 1, 0.0
    for count in range(len(moments) if share > 0 else 1):
        if count == 0 or sizes[count] > 0:
            between = 1 + (count - 1) * share
            weight = 1 / between - (1 / (1 - share) if count else 0.0)
            log_determinant += sizes[count] * math.log(between / (1 - share) if count else between)
            for row in range(columns + 1):
                for column in range(row + 1):
                    out[row, column] = weight * moments[count, row, column] + (out[row, column] if count else 0.0)
    for column in range(columns - tested):
        out[column, column] += ridge
    return -(log_determinant + eliminate(out, 0, columns - tested, columns)) / 2


@inline_kernel
def _evidence(reduced: np.ndarray, tested: int, precision: float, shape: float, rate: float, work: np.ndarray) -> float:
    """The rest of a wave's log evidence, with its effect and its variance integrated out."""
    first = len(reduced) - 1 - tested
    # In units of the prior, so that a vanishing amplitude loses no digits.
    spread = 1 / math.sqrt(precision)
    for row in range(tested):
        work[tested, row] = reduced[first + tested, first + row] * spread
        for column in range(row + 1):
            work[row, column] = reduced[first + row, first + column] / precision + (row == column)
    work[tested, tested] = reduced[first + tested, first + tested]
    log_determinant = eliminate(work, 0, tested, tested)
    return -log_determinant / 2 - shape * math.log(rate + work[tested, tested] / 2)


@kernel
def _tract_evidence(state: State, data: Data, priors: Priors, tract: int, amplitude: float, bandwidth: float) -> float:
    total, work = 0.0, np.empty((data.tested + 1, data.tested + 1))
    shape = priors.variance_shape + data.count_sizes[tract, 0] / 2
    for wave in range(data.offsets[tract], data.offsets[tract + 1]):
        precision = effect_precision(amplitude, bandwidth, wave - data.offsets[tract])
        total += _evidence(state.reduced[wave], data.tested, precision, shape, data.variance_rate[wave], work)
    return total


@kernel
def _tract_prior(amplitude: float, bandwidth: float, scale: float, priors: Priors) -> float:
    """The density of the logs of a half-Cauchy amplitude and a uniform bandwidth."""
    if not 1 <= bandwidth <= priors.max_bandwidth:
        return -np.inf
    return math.log(bandwidth / (amplitude / scale + scale / amplitude))
