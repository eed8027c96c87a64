"""The length of an effect that has many directions, with its interval.

Noise lengthens a vector, so the draws' own lengths overstate it, and their interval never holds zero. Here each length
is tested by its signed likelihood ratio, against noise like that of the draws about the likeliest vector that long.
"""

import numpy as np

from bayesfiber.core.subsets import spread

_LENGTHS, _MOST_DRAWS, _HALVINGS = 40, 500, 18
# As a share of the largest. The narrowest directions are the least well known, and must not decide on their own.
_LEAST_VARIANCE = 0.1


def length_interval(draws: np.ndarray, probability: float = 0.95) -> tuple[float, float, float]:
    """The length of the mean of ``draws`` (draws, directions) that is as likely too long as too short; its interval."""
    mean = draws.mean(axis=0)
    variances, axes = np.linalg.eigh((draws - mean).T @ (draws - mean) / len(draws))
    if not variances[-1] > 1e-18:
        return (float(np.linalg.norm(mean)),) * 3
    # In units of the widest noise, along the axes that hold anything.
    unit, used = np.sqrt(variances[-1]), variances + (mean @ axes) ** 2 > 1e-10 * variances[-1]
    axes, variances = axes[:, used] / unit, np.maximum(variances[used] / variances[-1], _LEAST_VARIANCE)
    observed, noise = mean @ axes, (spread(draws, _MOST_DRAWS) - mean) @ axes
    size = np.linalg.norm(observed)
    lengths = np.linspace(max(size - 4 - 2 * np.sqrt(variances.sum()), 0), size + 4, _LENGTHS)
    likeliest, ratios = _nearest(np.tile(observed, (_LENGTHS, 1)), variances, lengths[:, None])
    longer = (_nearest(likeliest[:, None] + noise, variances, lengths[:, None, None])[1] >= ratios[:, None]).mean(
        axis=1
    )
    levels = [0.5, (1 - probability) / 2, (1 + probability) / 2]
    length, low, high = unit * np.interp(
        levels, np.maximum.accumulate(longer) + np.linspace(0, 1e-9, _LENGTHS), lengths
    )
    # An observed vector that is shorter than most noise still cannot rule out what the noise would hide.
    return float(length), float(low), float(max(high, 2 * unit * (length == 0)))


def _nearest(points: np.ndarray, variances: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The vectors of these lengths nearest to the points, and their Mahalanobis distances, negative for short points.

    The largest variance is 1. A Lagrange multiplier shrinks or stretches the noisiest axes most; its log is bisected.
    """
    log, step = np.zeros((*points.shape[:-1], 1)), 8.0
    for _ in range(_HALVINGS):
        vectors = points / (1 - variances + np.exp(log) * variances)
        log += np.where(np.einsum("...i,...i", vectors, vectors)[..., None] > lengths**2, step, -step)
        step /= 2
    return vectors, np.sign(log[..., 0]) * np.sqrt(((points - vectors) ** 2 / variances).sum(axis=-1))
