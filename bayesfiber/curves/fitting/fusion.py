"""Fuse the Gaussian components of a draw into bundles.

A real bundle is tiled by several Gaussians, and one Gaussian may span two bundles that lie close. So each Gaussian is
cut into pieces of a few neighbouring fibers, and groups of pieces are joined, the firmest pair first, while they touch
more firmly than a threshold. Every scale in that rule belongs to the two groups, so distant fibers have no say.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bayesfiber.core.kernel import inner_inline_kernel, inner_kernel, lean_kernel
from bayesfiber.curves.dictionary import both_ways, lengths_of

THRESHOLD = 0.02
# The SD of the threshold's logarithm. Each draw has its own, so a division that hangs on its value is in doubt.
THRESHOLD_DOUBT = 0.7
NEIGHBOURS, FIBERS_PER_PIECE, MEAN_NODES = 8, 4, 6
# In finding neighbours, an end counts as this many nodes, and a turn of one radian as this share of the length.
END_WEIGHT, TURN_WEIGHT = 6.0, 0.2
# Fibers that are further apart than this share of their length hardly touch, even if nothing lies between them.
REACH = 0.3
# The least width of one fiber, and the least gaps between two ends and between two curves, as shares of their length.
LEAST_WIDTH, LEAST_END_GAP, LEAST_GAP = 0.03, 0.03, 0.01


class Powers(NamedTuple):
    """The weight of each term in the logarithm of a strength. They are fitted to labelled bundles."""

    constant: float = 3.69
    links: float = 0.59
    smaller_size: float = -1.24
    length_ratio: float = -0.90
    nearer_ends: float = -0.43
    farther_ends: float = 2.41
    mean_gap: float = 1.89
    least_gap: float = 0.39
    separation: float = -0.27
    most_separation: float = -1.98
    least_separation: float = -0.53
    variance: float = -3.26
    least_variance: float = 0.76


POWERS = Powers()


class Rule(NamedTuple):
    """Groups are joined while their strength is over ``limit``."""

    powers: Powers
    limit: float
    linked_only: bool


class Neighbourhood(NamedTuple):
    """Each fiber's nearest others (fibers, neighbours), nearest first, and how firmly it touches each."""

    curves: np.ndarray
    lengths: np.ndarray
    nearest: np.ndarray
    touch: np.ndarray


class Groups(NamedTuple):
    """Sums over groups of fibers."""

    size: np.ndarray
    length: np.ndarray
    mean: np.ndarray
    scatter: np.ndarray
    links: np.ndarray


def find_neighbourhood(curves: np.ndarray) -> Neighbourhood:
    """Link each of the curves (fibers, nodes, 3) to its nearest, in either direction."""
    nearest, gaps = nearest_curves(curves, curves, min(NEIGHBOURS + 1, len(curves)))
    nearest, gaps = nearest[:, 1:], gaps[:, 1:]
    # A stray has neighbours too, but is not theirs.
    mutual = (nearest[nearest] == np.arange(len(curves))[:, None, None]).any(axis=2)
    touch = np.where(mutual, 0.75, 0.05) * closeness(gaps)
    coarse = curves[:, np.linspace(0, curves.shape[1] - 1, MEAN_NODES).round().astype(int)]
    return Neighbourhood(np.array(coarse, float, order="C"), lengths_of(curves), np.ascontiguousarray(nearest), touch)


def nearest_curves(curves: np.ndarray, known: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each curve its ``count`` nearest known ones, and how far each is as a share of their length."""
    centre = known.mean(axis=(0, 1))
    own, others = _embedded(curves - centre), _embedded(both_ways(known) - centre)
    squared = np.minimum(*np.split((others**2).sum(axis=1) - 2 * own @ others.T, 2, axis=1))
    nearest = np.argpartition(squared, count - 1, axis=1)[:, :count]
    nearest = np.take_along_axis(nearest, np.take_along_axis(squared, nearest, 1).argsort(axis=1), 1)
    gaps = np.sqrt(np.maximum(np.take_along_axis(squared, nearest, 1) + (own**2).sum(axis=1, keepdims=True), 0))
    return nearest, gaps / np.sqrt(lengths_of(curves)[:, None] * lengths_of(known)[nearest])


def fuse(
    labels: np.ndarray, near: Neighbourhood, threshold: float, rng: Generator, powers: Powers = POWERS
) -> np.ndarray:
    """The bundle of each fiber, from 0, given its Gaussian. Pieces, links and threshold are random."""
    count = len(labels)
    # Random weights are a bootstrap of the fibers (Rubin 1981): another sample would have had other links.
    weight, limit = rng.standard_exponential(count), threshold * math.exp(THRESHOLD_DOUBT * rng.standard_normal())
    piece = np.full(count, -1)
    pieces = _cut(np.array(labels, np.int64), near, rng.permutation(count), piece)
    size, length = np.zeros((2, pieces))
    mean, scatter = np.zeros((pieces, MEAN_NODES, 3)), np.zeros((pieces, MEAN_NODES))
    groups = Groups(size, length, mean, scatter, np.zeros((pieces, pieces)))
    _gather(piece, near, weight, np.zeros(MEAN_NODES), groups)
    bundle, strength, best = np.arange(pieces), np.zeros((pieces, pieces)), np.zeros(pieces, np.int64)
    # Most pairs of pieces have no link, so those are tried only once the groups are few.
    for linked_only in (True, False):
        _join(groups, bundle, strength, best, Rule(powers, limit, linked_only))
    return np.unique(bundle, return_inverse=True)[1][piece]


def closeness(gaps: np.ndarray) -> np.ndarray:
    """From 1 for fibers that lie together to 0 for those out of reach; ``gaps`` are shares of their length."""
    return np.exp(-((gaps / REACH) ** 4))


def least_bundle(largest: np.ndarray) -> np.ndarray:
    """The fewest fibers that are a bundle and not strays, beside a bundle of the ``largest`` size."""
    return np.minimum(3, largest / 5)


def _embedded(curves: np.ndarray) -> np.ndarray:
    weight = np.ones((curves.shape[1], 1))
    weight[[0, -1]] = END_WEIGHT
    turns = np.diff(curves, axis=1) * TURN_WEIGHT * math.sqrt(curves.shape[1] - 1)
    return np.concatenate([curves * np.sqrt(weight / weight.sum()), turns], axis=1).reshape(
        len(curves), 6 * len(weight) - 3
    )


@lean_kernel
def _cut(labels: np.ndarray, near: Neighbourhood, order: np.ndarray, piece: np.ndarray) -> int:
    """Each fiber in turn starts a piece, with those of its closest neighbours that are free and in its Gaussian."""
    pieces = 0
    for fiber in order:
        if piece[fiber] < 0:
            piece[fiber] = pieces
            for rank in range(min(FIBERS_PER_PIECE, near.nearest.shape[1])):
                other = near.nearest[fiber, rank]
                if piece[other] < 0 and labels[other] == labels[fiber] and near.touch[fiber, rank] > 0.7:
                    piece[other] = pieces
            pieces += 1
    return pieces


@lean_kernel
def _gather(piece: np.ndarray, near: Neighbourhood, weight: np.ndarray, no_scatter: np.ndarray, groups: Groups) -> None:
    for fiber in range(len(piece)):
        own = piece[fiber]
        _absorb(groups, own, near.curves[fiber], no_scatter, 1.0, near.lengths[fiber])
        for rank in range(near.nearest.shape[1]):
            other, link = piece[near.nearest[fiber, rank]], near.touch[fiber, rank] * weight[fiber]
            groups.links[own, other] += link
            groups.links[other, own] += link


@lean_kernel
def _join(groups: Groups, bundle: np.ndarray, strength: np.ndarray, best: np.ndarray, rule: Rule) -> None:
    """``best`` holds each group's firmest partner, so that no step searches the whole of ``strength``."""
    count = len(bundle)
    for group in range(count):
        for other in range(group):
            _score(groups, strength, group, other, rule)
    for group in range(count):
        best[group] = _largest(strength[group])
    while True:
        kept = 0
        for group in range(count):
            if strength[group, best[group]] > strength[kept, best[kept]]:
                kept = group
        joined = best[kept]
        if not strength[kept, joined] > rule.limit:
            return
        _absorb(groups, kept, groups.mean[joined], groups.scatter[joined], groups.size[joined], groups.length[joined])
        groups.size[joined] = 0
        for other in range(count):
            bundle[other] = kept if bundle[other] == joined else bundle[other]
            groups.links[kept, other] = groups.links[other, kept] = (
                groups.links[kept, other] + groups.links[joined, other]
            )
            strength[joined, other] = strength[other, joined] = 0.0
            _score(groups, strength, kept, other, rule)
        for group in range(count):
            if groups.size[group] and (group == kept or best[group] == kept or best[group] == joined):
                best[group] = _largest(strength[group])


@inner_kernel
def _score(groups: Groups, strength: np.ndarray, first: int, second: int, rule: Rule) -> None:
    present = first != second and groups.size[first] > 0 and groups.size[second] > 0
    if present and (groups.links[first, second] > 0 or not rule.linked_only):
        strength[first, second] = strength[second, first] = _strength(groups, first, second, rule.powers)


@inner_kernel
def _strength(groups: Groups, first: int, second: int, powers: Powers) -> float:
    """How firmly two groups touch. Gaps between their mean curves, and variances, are in units of their length."""
    sizes, lengths = (groups.size[first], groups.size[second]), (groups.length[first], groups.length[second])
    own, other, unit = groups.mean[first], groups.mean[second], lengths[0] * lengths[1]
    flipped, floor = _runs_against(own, other), LEAST_WIDTH**2 * (1 / sizes[0] + 1 / sizes[1])
    gap = variance = most_separation = start = end = 0.0
    least_gap = least_variance = least_separation = math.inf
    for node in range(MEAN_NODES):
        across = MEAN_NODES - 1 - node if flipped else node
        end = _squared(own[node], other[across]) / unit
        start = start if node else end
        spread = (groups.scatter[first, node] + groups.scatter[second, across]) / (sizes[0] + sizes[1]) / unit + floor
        gap, variance = gap + end / MEAN_NODES, variance + spread / MEAN_NODES
        least_gap, least_variance = min(least_gap, end), min(least_variance, spread)
        least_separation, most_separation = min(least_separation, end / spread), max(most_separation, end / spread)
    links = groups.links[first, second] + 0.1 * math.exp(-gap / REACH**2)
    return math.exp(
        powers.constant
        + powers.links * math.log(links + 1e-12)
        + powers.smaller_size * math.log(min(sizes))
        + powers.length_ratio * math.log(min(lengths) / max(lengths))
        + powers.nearer_ends * math.log(math.sqrt(min(start, end)) + LEAST_END_GAP)
        + powers.farther_ends * math.log(math.sqrt(max(start, end)) + LEAST_END_GAP)
        + powers.mean_gap * math.log(math.sqrt(gap) + LEAST_GAP)
        + powers.least_gap * math.log(math.sqrt(least_gap) + LEAST_GAP)
        + powers.separation * gap / variance
        + powers.most_separation * math.log1p(most_separation)
        + powers.least_separation * math.log1p(least_separation)
        + powers.variance * math.log(variance)
        + powers.least_variance * math.log(least_variance)
    )


@inner_kernel
def _absorb(groups: Groups, group: int, curve: np.ndarray, scatter: np.ndarray, size: float, length: float) -> None:
    """Add ``size`` fibers with this mean curve and scatter, taken in their nearer direction."""
    mean, share = groups.mean[group], size / (groups.size[group] + size)
    flipped = _runs_against(mean, curve)
    for node in range(MEAN_NODES):
        across = MEAN_NODES - 1 - node if flipped else node
        groups.scatter[group, node] += scatter[across] + groups.size[group] * share * _squared(
            mean[node], curve[across]
        )
        for axis in range(3):
            mean[node, axis] += share * (curve[across, axis] - mean[node, axis])
    groups.length[group] += share * (length - groups.length[group])
    groups.size[group] += size


@inner_kernel
def _runs_against(first: np.ndarray, second: np.ndarray) -> bool:
    gain = 0.0
    for node in range(MEAN_NODES):
        gain += _squared(first[node], second[node]) - _squared(first[node], second[MEAN_NODES - 1 - node])
    return gain > 0


@inner_inline_kernel
def _squared(first: np.ndarray, second: np.ndarray) -> float:
    return (first[0] - second[0]) ** 2 + (first[1] - second[1]) ** 2 + (first[2] - second[2]) ** 2


@inner_kernel
def _largest(values: np.ndarray) -> int:
    best = 0
    for position in range(len(values)):
        if values[position] > values[best]:
            best = position
    return best
