"""k-means for paths, which may run in either direction."""

import numpy as np
from scipy.cluster.vq import vq

from bayesfiber.atlas.standard.paths import REVERSAL, SIZE


def divided(paths: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each path's cluster, of at most ``count``, and whether it runs against that cluster's mean."""
    rng, means = np.random.default_rng(0), paths[:1]
    distances = _nearest(paths, means)[2]
    for _ in range(count - 1):
        chosen = paths[[np.argmax(distances / rng.standard_exponential(len(paths)))]]
        means, distances = np.concatenate([means, chosen]), np.minimum(distances, _nearest(paths, chosen)[2])
    for _ in range(10):
        labels, reverse, _ = _nearest(paths, means)
        labels = np.unique(labels, return_inverse=True)[1]
        means = oriented_means(paths, labels, reverse)
    return labels, reverse


def oriented(paths: np.ndarray, reverse: np.ndarray) -> np.ndarray:
    """With some of them reversed."""
    return np.where(reverse[..., None, None], paths * REVERSAL, paths)


def oriented_means(paths: np.ndarray, labels: np.ndarray, reverse: np.ndarray) -> np.ndarray:
    """Of each cluster."""
    sums = np.zeros((labels.max() + 1, *paths.shape[1:]))
    np.add.at(sums, labels, oriented(paths, reverse))
    return np.asarray(sums / np.bincount(labels)[:, None, None])


def _nearest(paths: np.ndarray, means: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    flat, both = paths.reshape(-1, SIZE), np.concatenate([means, means * REVERSAL]).reshape(-1, SIZE)
    best, distances = vq(flat, both, check_finite=False)
    return best % len(means), best >= len(means), distances**2
