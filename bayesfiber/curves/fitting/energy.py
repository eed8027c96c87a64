"""Energy distances between Gaussian mixtures (Székely and Rizzo 2013).

The energy distance, 2 E|X - Y| - E|X - X'| - E|Y - Y'|, is the mean over directions of the squared gap between the
two projected distribution functions, times a constant. So each mixture becomes one vector, and all pairs cost one
matrix product. Directions and grid are random, and the estimate is unbiased.
"""

import numpy as np
from numpy.random import Generator
from scipy.spatial.distance import pdist, squareform
from scipy.special import gammaln, ndtr

FRAMES, GRID = 3, 24


def energy_distances(
    owner: np.ndarray, weight: np.ndarray, mean: np.ndarray, root: np.ndarray, count: int, rng: Generator
) -> np.ndarray:
    """One estimate (count, count), for Gaussians that each belong to the mixture ``owner`` with some ``weight``."""
    size = mean.shape[1]
    directions = np.hstack(list(np.linalg.qr(rng.standard_normal((FRAMES, size, size))).Q))
    centre, sd = mean @ directions, np.linalg.norm(np.linalg.solve(root, directions), axis=1)
    low = (centre - 3.5 * sd).min(axis=0)
    step = ((centre + 3.5 * sd).max(axis=0) - low) / GRID
    grid = low[:, None] + step[:, None] * (np.arange(GRID) + rng.random((len(step), 1)))
    below = ndtr((grid - centre[..., None]) / sd[..., None]) * np.sqrt(step)[:, None]
    vectors = (np.equal.outer(np.arange(count), owner) * weight) @ below.reshape(len(mean), -1)
    mean_projection = np.exp(gammaln(size / 2) - gammaln((size + 1) / 2)) / np.sqrt(np.pi)
    return squareform(pdist(vectors, "sqeuclidean")) * 2 / (mean_projection * directions.shape[1])
