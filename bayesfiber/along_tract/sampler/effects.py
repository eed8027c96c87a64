"""Given the errors' precisions, each wave is a Gaussian regression.

So the coefficients are integrated out while a tract's amplitude and bandwidth move, and are then drawn exactly.
"""

import numpy as np
from numpy.random import Generator

from bayesfiber.along_tract.sampler.state import Data, Priors, State, accepted


def effect_spread(amplitude: np.ndarray, bandwidth: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """The prior standard deviation of each wave of the effect, (tracts, waves)."""
    return amplitude[:, None] * np.sqrt(typical) / (1 + (np.arange(typical.shape[1]) / bandwidth[:, None]) ** 2)


def draw_coefficients(state: State, data: Data, priors: Priors, rng: Generator) -> None:
    """Move the effect's scales, and draw the effect and then the covariates."""
    band, first, variance = data.gaps.band, data.design.shape[2] - data.tested, state.variance[..., None]
    weighted = state.precision[..., None] * data.design[:, None]
    gram = weighted.mT @ data.design[:, None]
    starts = np.flatnonzero(np.diff(band, prepend=-1))
    linear = np.hstack([part @ weighted[:, at] for at, part in enumerate(np.split(state.waves, starts[1:], axis=1))])

    root = np.linalg.inv(np.linalg.cholesky(gram[..., :first, :first] + np.eye(first) / priors.covariate_scale**2))
    crossed, covariates = root @ gram[..., :first, first:], _times(root[:, band], linear[..., :first])
    strength, axes = np.linalg.eigh(gram[..., first:, first:] - crossed.mT @ crossed)
    own = _times(axes.mT[:, band], linear[..., first:] - _times(crossed.mT[:, band], covariates)) / variance
    strength = np.maximum(strength[:, band], 0) / variance * data.real[..., None]

    _move_scales(state, data, priors, own, strength, rng)
    precision = strength + effect_spread(state.amplitude, state.bandwidth, data.typical)[..., None] ** -2
    effect = _times(axes[:, band], (own + rng.standard_normal(own.shape) * np.sqrt(precision)) / precision)
    covariates += np.sqrt(variance) * rng.standard_normal(covariates.shape) - _times(crossed[:, band], effect)
    state.coefficient = np.concatenate([_times(root.mT[:, band], covariates), effect], axis=2) * data.real[..., None]


def _move_scales(
    state: State, data: Data, priors: Priors, own: np.ndarray, strength: np.ndarray, rng: Generator
) -> None:
    def log_density(amplitude: np.ndarray, bandwidth: np.ndarray) -> np.ndarray:
        """Of the logarithm of a Pareto amplitude, and of a uniform bandwidth."""
        prior = effect_spread(amplitude, bandwidth, data.typical)[..., None] ** 2
        evidence = (own**2 * prior / (1 + strength * prior) - np.log1p(strength * prior)).sum(axis=(1, 2)) / 2
        return np.where(amplitude >= priors.effect_scale, evidence - np.log(amplitude), -np.inf)

    density, tracts = log_density(state.amplitude, state.bandwidth), len(own)
    for step in (0.5, 0.1, 0.25):
        amplitude = state.amplitude * np.exp(step * rng.standard_normal(tracts))
        amplitude = np.maximum(amplitude, priors.effect_scale**2 / amplitude)  # Reflected at its floor.
        half = priors.max_bandwidth / 2
        bandwidth = state.bandwidth + step * half * rng.standard_normal(tracts)
        bandwidth = half + np.abs(bandwidth % (2 * half) - half)  # Likewise, at both ends.
        proposed = log_density(amplitude, bandwidth)
        moves = accepted(proposed - density, rng)
        state.amplitude[moves], state.bandwidth[moves], density[moves] = (
            amplitude[moves],
            bandwidth[moves],
            proposed[moves],
        )


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...ij,...j->...i", matrices, vectors)
