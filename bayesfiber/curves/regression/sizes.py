"""The length of an effect that has many directions, with its interval.

Noise lengthens a vector, so the draws' own lengths overstate it, and their interval never holds zero. Here a length is
in the interval if noise like that of the draws, added to a vector of that length, could give the observed one.
"""

import numpy as np

GRID = 200


def length_interval(draws: np.ndarray, probability: float = 0.95) -> tuple[float, float, float]:
    """The median-unbiased length of the mean of ``draws`` (draws, directions), and its interval."""
    mean = draws.mean(axis=0)
    noise, observed = draws - mean, mean @ mean
    covariance = noise.T @ noise / len(noise)
    total, squares = np.trace(covariance), (noise**2).sum(axis=1)
    if not total > 1e-18:
        return (float(np.sqrt(observed)),) * 3
    # Noise also turns the observed vector towards its own widest directions; one of typical width stands in for it.
    signal = max(observed - total, 0.0)
    turned = max(mean @ covariance @ mean - (covariance**2).sum(), 0.0)
    variance = (turned + (covariance**2).sum()) / (signal + total)
    along = noise @ mean
    along *= np.sqrt(variance) / along.std()
    lengths = np.linspace(0, np.sqrt(observed) + 4 * np.sqrt(total), GRID)
    longer = (lengths[:, None] ** 2 + 2 * lengths[:, None] * along + squares >= observed).mean(axis=1)
    levels = [0.5, (1 - probability) / 2, (1 + probability) / 2]
    length, low, high = np.interp(levels, np.maximum.accumulate(longer) + np.linspace(0, 1e-9, GRID), lengths)
    # An observed vector that is shorter than nearly all noise still cannot rule out what the noise would hide.
    return float(length), float(low), float(max(high, 2 * np.sqrt(variance) * (length == 0)))
