"""A finite mixture whose components are grouped into bundles, and the steps that EM and Gibbs sampling share."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.sparse import csr_array

from bayesfiber.core.kernel import inline_kernel, kernel
from bayesfiber.core.parallel import blocks
from bayesfiber.samplers.bundles.families import Family, Pattern
from bayesfiber.samplers.random import SMALLEST_WEIGHT

# A component this far below an item's best, in log density, is not offered to it: a chance of 1 in 20,000.
MARGIN = 10.0
# Up to this many pairs of item and component, all are offered: with few items, a component can move far.
_SMALL = 20_000


class Sparse(NamedTuple):
    """Rows of a sparse matrix; row ``i`` has ``starts[i]:starts[i + 1]``."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, dense: np.ndarray) -> "Sparse":
        """The entries that are not zero."""
        matrix = csr_array(dense)
        return cls(matrix.indptr.astype(np.int64), matrix.indices.astype(np.uint32), matrix.data.astype(float))


class Offers(NamedTuple):
    """The components that each item may join; item ``i`` has ``components[starts[i]:starts[i + 1]]``."""

    starts: np.ndarray
    components: np.ndarray


class Likelihoods(NamedTuple):
    """The density of each offer, ``relative`` to its item's best, whose logarithm is ``best``."""

    offers: Offers
    relative: np.ndarray
    best: np.ndarray

    def draw_labels(self, log_weights: np.ndarray, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
        """Every item's component, and its log density with the label summed out."""
        weights = np.maximum(np.exp(log_weights), SMALLEST_WEIGHT)
        labels, totals = _draw_labels(self.offers, self.relative, weights, rng)
        return labels, self.best + np.log(totals)


@dataclass(frozen=True)
class Weights:
    """Bundles' shares are Dirichlet(``share``), and within each bundle its components' are Dirichlet(``part``)."""

    share: np.ndarray
    bundle_of: np.ndarray
    part: np.ndarray

    @classmethod
    def flat(cls, components: int, concentration: float) -> "Weights":
        """One component for each bundle."""
        return cls(np.full(components, concentration), np.arange(components), np.ones(components))

    def by_bundle(self, values: np.ndarray) -> np.ndarray:
        """Sums over each bundle's components."""
        return np.bincount(self.bundle_of, values, len(self.share))

    def log_weights(self, share: np.ndarray, part: np.ndarray) -> np.ndarray:
        """Of each component; neither argument need sum to 1."""
        return np.log((share / share.sum())[self.bundle_of]) + np.log(part / self.by_bundle(part)[self.bundle_of])

    def estimate(self, sizes: np.ndarray) -> np.ndarray:
        """Log weights at the posterior mean."""
        return self.log_weights(self.share + self.by_bundle(sizes), self.part + sizes)

    def draw(self, sizes: np.ndarray, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
        """Shares, and parts as the Gamma variables that the declaration normalises within each bundle."""
        share = np.maximum(rng.standard_gamma(self.share + self.by_bundle(sizes)), SMALLEST_WEIGHT)
        part = np.maximum(rng.standard_gamma(self.part + sizes), 1e-100)
        # The data say nothing of a bundle's total, so it comes from the prior.
        part *= (rng.standard_gamma(self.by_bundle(self.part)) / self.by_bundle(part))[self.bundle_of]
        return share / share.sum(), part


@dataclass(frozen=True, eq=False)
class Mixture:
    """Items, as ``statistics`` (items, statistics), with the priors of their mixture.

    With a ``background``, each item's log density under a class that has no parameters, ``weights`` has one more
    component than the family, the last. ``known`` fixes each item's component.
    """

    statistics: np.ndarray
    family: Family
    weights: Weights
    background: np.ndarray | None = None
    known: np.ndarray | None = None

    @property
    def components(self) -> int:
        """The number that have parameters."""
        return len(self.weights.part) - (self.background is not None)

    @cached_property
    def sparse(self) -> Sparse:
        """The statistics without their zeros."""
        return Sparse.of(self.statistics)

    def with_weights(self, weights: Weights) -> "Mixture":
        """The same items and family, with another number of components."""
        other = replace(self, weights=weights)
        other.__dict__["sparse"] = self.sparse
        return other

    def scores(self, rows: np.ndarray, log_weights: np.ndarray, block: slice = slice(None)) -> np.ndarray:
        """Log of weight times density, (items, components), up to a term of the item alone."""
        scores = self.statistics[block] @ rows.T.astype(self.statistics.dtype)
        if self.background is not None:
            scores = np.column_stack([scores, self.background[block].astype(scores.dtype)])
        return scores + log_weights.astype(scores.dtype)

    def offers(self, rows: np.ndarray, log_weights: np.ndarray) -> Offers:
        """The components within ``MARGIN`` of each item's best."""
        items = len(self.statistics)
        if self.known is not None:
            return Offers(np.arange(items + 1), self.known.astype(np.int64))
        margin = np.inf if items * len(log_weights) <= _SMALL else MARGIN
        counts, components = [np.zeros(1, np.int64)], []
        for block in blocks(items, 1024):
            scores = self.scores(rows, log_weights, block)
            near = scores >= scores.max(axis=1, keepdims=True) - margin
            counts.append(near.sum(axis=1))
            components.append(np.flatnonzero(near) % len(log_weights))
        return Offers(np.cumsum(np.concatenate(counts)), np.concatenate(components))

    def needed(self, offers: Offers) -> Pattern:
        """The entries of the rows that some offered item reads."""
        shape = len(self.statistics), len(self.weights.part)
        offered = csr_array((np.ones(len(offers.components), np.float32), offers.components, offers.starts), shape)
        return Pattern.of((offered.T @ (self.statistics != 0).astype(np.float32))[: self.components] > 0)

    def tally(self, labels: np.ndarray) -> np.ndarray:
        """Sums of statistics for each component, the background's included."""
        sums = np.zeros((len(self.weights.part), self.statistics.shape[1]))
        _tally(self.sparse, labels, sums)
        return sums

    def estimate(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The M step: rows and log weights."""
        return self.family.rows(self.family.estimate(sums[: self.components])), self.weights.estimate(sums[:, 0])

    def expect(self, offers: Offers, rows: np.ndarray, log_weights: np.ndarray) -> tuple[np.ndarray, float]:
        """The E step: expected sums, and the entropy of the memberships."""
        sums = np.zeros((len(log_weights), self.statistics.shape[1]))
        return sums, _expect(self.sparse, offers, rows, log_weights, self._background, sums)

    def likelihoods(self, offers: Offers, rows: np.ndarray) -> Likelihoods:
        """Of every offer."""
        return Likelihoods(offers, *_likelihoods(self.sparse, offers, rows, self._background))

    def climb(self, sums: np.ndarray, rounds: int = 3, steps: int = 8) -> tuple[np.ndarray, float]:
        """Run EM from ``sums``, renewing the offers each round. Gives the sums and entropy at its end."""
        entropy = 0.0
        for _ in range(rounds):
            offers = self.offers(*self.estimate(sums))
            for step in range(steps):
                before = sums[:, 0]
                sums, entropy = self.expect(offers, *self.estimate(sums))
                if np.abs(sums[:, 0] - before).max() < 0.05:
                    if step == 0:
                        return sums, entropy
                    break
        return sums, entropy

    @property
    def _background(self) -> np.ndarray:
        return np.empty(0) if self.background is None else self.background


@inline_kernel
def _score(items: Sparse, item: int, component: int, rows: np.ndarray, background: np.ndarray) -> float:
    if component == len(rows):
        return background[item]
    total = 0.0
    for entry in range(np.uint64(items.starts[item]), np.uint64(items.starts[item + 1])):
        total += items.values[entry] * rows[np.uint64(component), items.columns[entry]]
    return total


@inline_kernel
def _add(items: Sparse, item: int, weight: float, sums: np.ndarray, component: int) -> None:
    for entry in range(np.uint64(items.starts[item]), np.uint64(items.starts[item + 1])):
        sums[np.uint64(component), items.columns[entry]] += weight * items.values[entry]


@kernel
def _tally(items: Sparse, labels: np.ndarray, sums: np.ndarray) -> None:
    for item in range(len(labels)):
        _add(items, item, 1.0, sums, labels[item])


@kernel
def _expect(
    items: Sparse, offers: Offers, rows: np.ndarray, log_weights: np.ndarray, background: np.ndarray, sums: np.ndarray
) -> float:
    entropy, scores = 0.0, np.empty(len(log_weights))
    for item in range(len(offers.starts) - 1):
        first, count = offers.starts[item], offers.starts[item + 1] - offers.starts[item]
        best, total = -np.inf, 0.0
        for offer in range(count):
            component = offers.components[first + offer]
            scores[offer] = log_weights[component] + _score(items, item, component, rows, background)
            best = max(best, scores[offer])
        for offer in range(count):
            scores[offer] = math.exp(scores[offer] - best)
            total += scores[offer]
        for offer in range(count):
            membership = scores[offer] / total
            if membership > 1e-6:
                entropy -= membership * math.log(membership)
                _add(items, item, membership, sums, offers.components[first + offer])
    return entropy


@kernel
def _likelihoods(
    items: Sparse, offers: Offers, rows: np.ndarray, background: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    relative, best = np.empty(len(offers.components)), np.full(len(offers.starts) - 1, -np.inf)
    for item in range(len(best)):
        for offer in range(offers.starts[item], offers.starts[item + 1]):
            relative[offer] = _score(items, item, offers.components[offer], rows, background)
            best[item] = max(best[item], relative[offer])
        for offer in range(offers.starts[item], offers.starts[item + 1]):
            relative[offer] = math.exp(relative[offer] - best[item])
    return relative, best


@kernel
def _draw_labels(
    offers: Offers, relative: np.ndarray, weights: np.ndarray, rng: Generator
) -> tuple[np.ndarray, np.ndarray]:
    labels, totals = np.empty(len(offers.starts) - 1, np.int32), np.empty(len(offers.starts) - 1)
    sums = np.empty(len(weights))
    for item in range(len(labels)):
        first, count = offers.starts[item], offers.starts[item + 1] - offers.starts[item]
        total = 0.0
        for offer in range(count):
            total += relative[first + offer] * weights[offers.components[first + offer]]
            sums[offer] = total
        target, chosen = rng.random() * total, 0
        for offer in range(count - 1):
            chosen += sums[offer] <= target
        labels[item], totals[item] = offers.components[first + chosen], total
    return labels, totals
