"""Fixed items at which a posterior over partitions is watched."""

import numpy as np
from scipy.spatial.distance import cdist

from bayesfiber.core.subsets import spread
from bayesfiber.posterior.partition import coclustering


def probe_pairs(points: np.ndarray, count: int) -> np.ndarray:
    """Pairs (pairs, 2) of items: each of ``count`` probes with a near item and with one further off.

    Which pairs these are depends on the data alone, never on the draws.
    """
    probes = spread(np.arange(len(points)), count)
    order = np.argsort(cdist(points[probes], points), axis=1, kind="stable")
    ranks = np.clip([len(points) // 20, len(points) // 4], 1, len(points) - 1)
    pairs = np.column_stack([np.repeat(probes, 2), order[:, ranks].ravel()])
    return np.unique(np.sort(pairs, axis=1), axis=0)


def watched_pairs(labels: np.ndarray, limit: int = 40) -> np.ndarray:
    """Pairs (pairs, 2) of items for labels (chain, draw, items): all, or those on which the chains differ most."""
    pairs = np.column_stack(np.triu_indices(labels.shape[2], 1))
    if len(pairs) <= limit:
        return pairs
    together = np.array([coclustering(spread(chain, 200))[*pairs.T] for chain in labels])
    return pairs[np.sort(np.argsort(-np.ptp(together, axis=0), kind="stable")[:limit])]
