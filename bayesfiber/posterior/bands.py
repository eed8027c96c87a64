"""Credible bands that hold a whole curve at once."""

import numpy as np


def simultaneous_band(draws: np.ndarray, shape: np.ndarray, probability: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean of ``draws`` (draws, ...), and the least multiple of ``shape`` around it that holds that share of them.

    Any positive ``shape`` gives a band of the stated probability; it only decides where the band is wide.
    """
    mean = draws.mean(axis=0, dtype=float)
    reach = [np.max(np.abs(draw - mean) / shape) for draw in draws]
    return mean, shape * np.quantile(reach, probability, method="higher")
