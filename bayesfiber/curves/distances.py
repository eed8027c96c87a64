"""Energy distances between scans' whole curves (Székely and Rizzo 2013), without bias from their numbers of fibers.

The energy distance, 2 E|X - Y| - E|X - X'| - E|Y - Y'|, is the mean over directions of the squared gap between the
two projected distribution functions, times a constant. So each scan becomes one vector, and all pairs cost one matrix
product.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import gammaln

from bayesfiber.core.subsets import spread
from bayesfiber.curves.dictionary import Dictionary
from bayesfiber.curves.pose import match_mean_curves, moved

FRAMES, GRID, TILES = 4, 48, 4
# Modes with less than this share of the variance within a scan are noise, and are not blown up.
RIDGE = 0.005


def scan_distances(scans: Sequence[np.ndarray], registration: str) -> np.ndarray:
    """Between registered scans (fibers, nodes, 3); NaN for a scan with under two fibers.

    The unit is the spread of fibers within a scan. Two samples of one distribution are at 0 on average, so a
    distance can be slightly negative.
    """
    distances, usable = np.full((len(scans),) * 2, np.nan), [at for at, one in enumerate(scans) if len(one) > 1]
    if usable:
        dictionary = Dictionary.learn([scans[at] for at in usable], TILES)
        oriented = [dictionary.assign(scans[at])[0] for at in usable]
        # Whatever pose a scan was given, it lies about as near to the others as it can once their mean curves match.
        motions = match_mean_curves(np.array([one.mean(axis=0) for one in oriented]), registration)
        points = [moved(one, motion).reshape(len(one), -1) for one, motion in zip(oriented, motions, strict=True)]
        metric = _within_scan_metric(points)
        distances[np.ix_(usable, usable)] = energy_distances([(one @ metric).astype(np.float32) for one in points])
    return distances


def energy_distances(samples: Sequence[np.ndarray]) -> np.ndarray:
    """The unbiased estimate between each two samples of points (points, dimensions)."""
    pooled = np.concatenate([spread(one, max(4000 // len(samples), 4)) for one in samples]).astype(float)
    size, centre = pooled.shape[1], pooled.mean(axis=0)
    # The directions are fixed to the data's own axes, so that turning all samples alike changes nothing.
    axes = np.linalg.eigh(np.atleast_2d(np.cov(pooled.T)))[1]
    axes *= np.where((((pooled - centre) @ axes) ** 3).sum(axis=0) < 0, -1, 1)
    frames = np.linalg.qr(np.random.default_rng(0).standard_normal((FRAMES, size, size))).Q
    directions = axes @ np.hstack(list(frames))
    reach = np.array([(along.min(axis=0), along.max(axis=0)) for along in (one @ directions for one in samples)])
    low = reach[:, 0].min(axis=0)
    step = (reach[:, 1].max(axis=0) - low) / GRID + 1e-12
    vectors, noise = np.empty((len(samples), len(step) * (GRID + 1))), np.empty(len(samples))
    for at, points in enumerate(samples):
        cells = ((points @ directions - low) / step).round().astype(int) + (GRID + 1) * np.arange(len(step))
        below = np.bincount(cells.ravel(), minlength=vectors.shape[1]).reshape(len(step), -1).cumsum(axis=1)
        below = below / len(points)
        vectors[at] = (below * np.sqrt(step)[:, None]).ravel()
        noise[at] = (below * (1 - below)).sum(axis=1) @ step / (len(points) - 1)
    vectors -= vectors.mean(axis=0)
    products = vectors @ vectors.T
    own = np.diag(products) - noise
    squared = (own[:, None] + own - 2 * products) * ~np.eye(len(samples), dtype=bool)
    mean_projection = np.exp(gammaln(size / 2) - gammaln((size + 1) / 2)) / np.sqrt(np.pi)
    return squared * 2 / (mean_projection * len(step))


def _within_scan_metric(samples: Sequence[np.ndarray]) -> np.ndarray:
    """Mahalanobis's, with a total variance of 1. A bundle's widest modes say least about whose it is."""
    variances, axes = np.linalg.eigh(sum((one - one.mean(axis=0)).T @ (one - one.mean(axis=0)) for one in samples))
    variances = np.maximum(variances, 1e-9) / sum(len(one) - 1 for one in samples)
    padded = variances + RIDGE * variances.sum()
    return axes / np.sqrt(padded * (variances / padded).sum())
