"""Truncated stick-breaking weights, as Zhang et al. 2019 have them.

The compiled sweep is reversible under symmetric Dirichlet weights. It serves as a proposal here: its clusters are put
in a random order, and the move is accepted by the ratio of the two priors of the partition.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from bayesfiber.curves.sampler.state import INNER, OUTER, Data, State, rebuild
from bayesfiber.posterior.random_choices import SMALLEST_WEIGHT


def sweep_under_sticks(
    sweep: Callable[[State, Data, int, Generator], None], state: State, data: Data, rng: Generator
) -> None:
    """One Metropolis–Hastings move. Slots and clusters are numbered in the order of their sticks."""
    labels = state.labels
    changing = (labels.scan, labels.cluster, labels.slot, state.concentration, state.latent, data.points)
    saved, before = [values.copy() for values in changing], _log_weight(state)
    sweep(state, data, 1, rng)
    put_in_stick_order(state, data, rng)
    if before - _log_weight(state) > rng.standard_exponential():
        for values, kept in zip(changing, saved, strict=True):
            values[:] = kept
        rebuild(state, data)


def put_in_stick_order(state: State, data: Data, rng: Generator) -> None:
    """Renumber slots and clusters at random, the larger ones tending to come first."""
    labels = state.labels
    for cluster in np.unique(labels.cluster):
        members = labels.cluster == cluster
        labels.slot[members] = _draw_order(labels.counts[cluster], state.concentration[INNER], rng)[
            labels.slot[members]
        ]
    order = _draw_order(np.bincount(labels.scan, minlength=len(labels.counts)), state.concentration[OUTER], rng)
    labels.scan[:], labels.cluster[:] = order[labels.scan], order[labels.cluster]
    rebuild(state, data)


def draw_sticks(counts: np.ndarray, concentration: float, rng: Generator) -> np.ndarray:
    """Weights for each row of counts (..., slots), from their posterior."""
    later = counts.sum(axis=-1, keepdims=True) - counts.cumsum(axis=-1)
    shapes = np.stack([1.0 + counts, concentration + later])[..., :-1]
    # In logs, since what a small concentration leaves of a stick can be below the smallest float.
    logs = np.log(rng.standard_gamma(shapes + 1)) - rng.standard_exponential(shapes.shape) / shapes
    taken, left = logs - np.logaddexp(*logs)
    whole = np.zeros((*counts.shape[:-1], 1))
    weights = np.exp(np.concatenate([taken, whole], -1) + np.concatenate([whole, left.cumsum(axis=-1)], -1))
    return np.maximum(weights, SMALLEST_WEIGHT)


def sticks_log_density(weight: np.ndarray, concentration: float) -> float:
    """Of all rows of weights (..., slots)."""
    left = weight[..., ::-1].cumsum(axis=-1)[..., 1:]
    return float((np.log(concentration / left)).sum() + (concentration - 1) * np.log(weight[..., -1]).sum())


def _draw_order(counts: np.ndarray, concentration: float, rng: Generator) -> np.ndarray:
    """A stick for each occupied slot, as an untruncated process would choose it, but leaving room for all."""
    waiting, order = counts.astype(float), np.zeros(len(counts), int)
    for stick in range(len(counts)):
        if (left := np.count_nonzero(waiting)) == 0:
            break
        sums = waiting.cumsum()
        target = rng.random() * (sums[-1] + concentration * (len(counts) - stick > left))
        if (slot := np.searchsorted(sums, target, side="right")) < len(counts):
            order[slot], waiting[slot] = stick, 0
    return order


def _log_weight(state: State) -> float:
    labels, (outer, inner) = state.labels, state.concentration
    rows = sum(_row_log_weight(labels.counts[cluster].tolist(), inner) for cluster in np.unique(labels.scan))
    return rows + _row_log_weight(np.bincount(labels.scan, minlength=len(labels.counts)).tolist(), outer)


def _row_log_weight(counts: list[int], concentration: float) -> float:
    """The labels' chance under sticks, over that of their partition under the Dirichlet and of their order."""
    slots, rest, sizes = len(counts), sum(counts), [count for count in counts if count]
    share, left = concentration / slots, len(sizes)
    total = math.lgamma(concentration + rest) - math.lgamma(concentration) - math.log(math.perm(slots, left))
    total -= sum(math.lgamma(size + share) - math.lgamma(share) for size in sizes)
    for stick, count in enumerate(counts[:-1]):
        if rest == 0:
            break
        total += math.log(concentration) + math.lgamma(1 + count) + math.lgamma(concentration + rest - count)
        total -= math.lgamma(1 + concentration + rest)
        total -= math.log((count or concentration) / (rest + concentration * (slots - stick > left)))
        rest, left = rest - count, left - (count > 0)
    return total
