"""Fuse the Gaussian components of a draw into bundles.

A real bundle is tiled by several Gaussians. Two groups of fibers are joined while

    (links between them + ½) / (neighbours · √(n₁ n₂)) · (spread of all fibers / distance of their mean curves)²

passes a threshold, the strongest pair first. A link joins a fiber to one of its nearest neighbours.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from bayesfiber.core.kernel import kernel
from bayesfiber.core.subsets import spread

NEIGHBOURS = 10
THRESHOLD = 0.05


class Neighbourhood(NamedTuple):
    """Fibers (fibers, nodes, axes), each one's nearest neighbours, and the mean distance between two of them."""

    curves: np.ndarray
    neighbours: np.ndarray
    spread: float


def find_neighbourhood(curves: np.ndarray) -> Neighbourhood:
    """Link each curve to its nearest, in either direction. Feature vectors can stand in, as curves of one node."""
    curves = np.array(curves, float, order="C")
    count, nodes = curves.shape[:2]
    both = (np.concatenate([curves, curves[:, ::-1]]) if nodes > 1 else curves).reshape(-1, curves[0].size)
    wanted = min(NEIGHBOURS, count - 1)
    sample = spread(curves, 200)
    squared = [((sample[:, None] - others) ** 2).sum(axis=3).mean(axis=2) for others in (sample, sample[:, ::-1])]
    typical = float(np.sqrt(np.minimum(*squared)).mean())
    if wanted == 0:
        return Neighbourhood(curves, np.zeros((count, 0), np.int64), typical)
    # Neighbours within a bundle differ most where it fans out. Damping those directions lets its stem count.
    steps = (both[:count, None] - both[_nearest(both, count, wanted)]).reshape(-1, both.shape[1])
    variances, axes = np.linalg.eigh(steps.T @ steps)
    damped = both @ axes / np.sqrt(np.abs(variances) + 0.1 * variances.max() + 1e-12)
    return Neighbourhood(curves, np.ascontiguousarray(_nearest(damped, count, wanted) % count), typical)


def fuse(labels: np.ndarray, slots: int, near: Neighbourhood, threshold: float = THRESHOLD) -> np.ndarray:
    """The bundle of each of the ``slots`` components, named by one of its components; an empty one is its own."""
    return _fuse(np.array(labels, np.int64), slots, near, float(threshold))


def _nearest(points: np.ndarray, count: int, wanted: int) -> np.ndarray:
    return KDTree(points).query(points[:count], list(range(2, wanted + 2)))[1]


@kernel
def _fuse(labels: np.ndarray, slots: int, near: Neighbourhood, threshold: float) -> np.ndarray:
    links, sizes = np.zeros((slots, slots)), np.zeros(slots)
    means = np.zeros((slots, near.curves.shape[1], near.curves.shape[2]))
    for fiber in range(len(labels)):
        own = labels[fiber]
        sizes[own] += 1
        _blend(means[own], near.curves[fiber], 1 / sizes[own])
        for other in near.neighbours[fiber]:
            links[own, labels[other]] += 0.5
            links[labels[other], own] += 0.5
    bundle, strength = np.arange(slots), np.zeros((slots, slots))
    for group in range(slots):
        _score(group, strength, links, sizes, means, near)
    while True:
        kept, joined = divmod(int(strength.argmax()), slots)
        if not strength[kept, joined] > threshold:
            return bundle
        sizes[kept] += sizes[joined]
        _blend(means[kept], means[joined], sizes[joined] / sizes[kept])
        sizes[joined] = 0
        for other in range(slots):
            links[kept, other] = links[other, kept] = links[kept, other] + links[joined, other]
            bundle[other] = kept if bundle[other] == joined else bundle[other]
        _score(kept, strength, links, sizes, means, near)
        _score(joined, strength, links, sizes, means, near)


@kernel
def _score(
    group: int, strength: np.ndarray, links: np.ndarray, sizes: np.ndarray, means: np.ndarray, near: Neighbourhood
) -> None:
    for other in range(len(sizes)):
        score = 0.0
        if other != group and sizes[group] > 0 and sizes[other] > 0:
            touch = (links[group, other] + 0.5) / (near.neighbours.shape[1] * math.sqrt(sizes[group] * sizes[other]))
            distance = min(_distance(means[group], means[other], False), _distance(means[group], means[other], True))
            score = touch * (near.spread / (distance + 1e-12)) ** 2
        strength[group, other] = strength[other, group] = score


@kernel
def _distance(first: np.ndarray, second: np.ndarray, flipped: bool) -> float:
    total = 0.0
    for node in range(len(first)):
        squared, across = 0.0, len(first) - 1 - node if flipped else node
        for axis in range(first.shape[1]):
            squared += (first[node, axis] - second[across, axis]) ** 2
        total += math.sqrt(squared)
    return total / len(first)


@kernel
def _blend(mean: np.ndarray, curve: np.ndarray, share: float) -> None:
    """Move a mean curve towards another curve, taken in its nearer direction."""
    flipped = _distance(mean, curve, True) < _distance(mean, curve, False)
    for node in range(len(mean)):
        for axis in range(mean.shape[1]):
            mean[node, axis] += share * (curve[len(mean) - 1 - node if flipped else node, axis] - mean[node, axis])
