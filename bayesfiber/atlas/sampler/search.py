"""Find the best partition of unlabelled items, by EM with rounds of splitting and merging.

Thousands of streamlines make the posterior's modes far too deep for a chain to leave, so the modes are searched for,
and the chains explore the best of them.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import gammaln

from bayesfiber.atlas.sampler.mixture import Mixture, Weights

# A search ends after this many rounds in a row without a gain of one nat, or after the last round.
_PATIENCE, _ROUNDS = 4, 30


class Mode(NamedTuple):
    """Expected sums of statistics by component, a lower bound on the log evidence about them, and the labels."""

    sums: np.ndarray
    bound: float
    labels: np.ndarray


def find_mode(mixture: Mixture, places: np.ndarray, fill: bool, rng: Generator) -> Mode:
    """Search from a random start.

    ``places`` (items, any) are coordinates in which near items are alike. With ``fill`` merging stops at the number of
    components, though some may then empty; otherwise there are as many as the evidence favours.
    """
    slots = mixture.components
    labels = scattered(places, min(2 * slots, len(places), max(slots, 128)), rng)
    best, idle = settle(mixture, labels, fill), 0
    for _ in range(_ROUNDS):
        mode = settle(mixture, _split(places, best.labels, rng), fill)
        idle = 0 if mode.bound > best.bound + 1 else idle + 1
        best = max(best, mode, key=lambda found: found.bound)
        if idle == _PATIENCE:
            break
    return best


def settle(mixture: Mixture, labels: np.ndarray, fill: bool) -> Mode:
    """From too many clusters: a little EM, merging, and then EM to the end."""
    concentration = mixture.weights.bundle[0]
    labels = np.unique(labels, return_inverse=True)[1].astype(np.int32)
    wide = mixture.with_weights(Weights.flat(labels.max() + 1, concentration))
    merged = _merge(mixture, wide.climb(wide.tally(labels), rounds=1, steps=3)[0], fill)
    narrow = mixture.with_weights(Weights.flat(len(merged), concentration))
    found, entropy = narrow.climb(merged, rounds=4)
    sums = np.zeros((mixture.components, found.shape[1]))
    sums[: len(found)] = found
    bound = _evidence(mixture, found).sum() + entropy
    rows, log_weights = narrow.estimate(found)
    return Mode(sums, float(bound), (narrow.densities(rows) + log_weights).argmax(axis=1))


def _evidence(mixture: Mixture, sums: np.ndarray) -> np.ndarray:
    """Each cluster's term in the log probability of a labelling, with the parameters integrated out."""
    concentration = mixture.weights.bundle[0]
    return mixture.family.log_evidence(sums) + gammaln(concentration + sums[:, 0]) - gammaln(concentration)


def _merge(mixture: Mixture, sums: np.ndarray, fill: bool) -> np.ndarray:
    """Join the pair that gains most, until the clusters fit the components and, without ``fill``, none gains."""
    sums = sums.copy()
    own, alive = _evidence(mixture, sums), np.ones(len(sums), bool)
    gains = np.full((len(sums), len(sums)), -np.inf)

    def compare(cluster: int, others: np.ndarray) -> None:
        joined = _evidence(mixture, sums[others] + sums[cluster])
        gains[cluster, others] = gains[others, cluster] = joined - own[others] - own[cluster]

    for cluster in range(1, len(sums)):
        compare(cluster, np.arange(cluster))
    while alive.sum() > mixture.components or (not fill and gains.max() > 0):
        kept, gone = np.unravel_index(gains.argmax(), gains.shape)
        sums[kept] += sums[gone]
        own[kept], alive[gone] = _evidence(mixture, sums[[kept]])[0], False
        gains[gone] = gains[:, gone] = -np.inf
        compare(int(kept), np.flatnonzero(alive & (np.arange(len(sums)) != kept)))
    return sums[alive]


def scattered(places: np.ndarray, count: int, rng: Generator) -> np.ndarray:
    """Labels by the nearest of ``count`` items, each chosen by its squared distance from those before (k-means++)."""
    labels, nearest = np.zeros(len(places), np.int32), np.full(len(places), np.inf)
    norms, chosen = (places**2).sum(axis=1), rng.integers(len(places))
    for cluster in range(count):
        distances = np.maximum(norms - 2 * places @ places[chosen] + norms[chosen], 0)
        labels[distances < nearest] = cluster
        nearest = np.minimum(nearest, distances)
        chosen = np.argmax(nearest / rng.standard_exponential(len(places)))
    return labels


def _split(places: np.ndarray, labels: np.ndarray, rng: Generator) -> np.ndarray:
    """Cut each cluster at random into a few; the fewer the clusters, the more the pieces."""
    clusters = np.unique(labels)
    most = max(2, min(8, 120 // len(clusters)))
    pieces = labels * most
    for cluster in clusters:
        members = np.flatnonzero(labels == cluster)
        pieces[members] += scattered(places[members], min(len(members), int(rng.integers(1, most + 1))), rng)
    return pieces
