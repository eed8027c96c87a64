"""A finite mixture whose components are grouped into bundles, and the steps that EM and Gibbs sampling share."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.sparse import csr_array

from bayesfiber.atlas.sampler.families import ComponentPrior, Pattern
from bayesfiber.core.kernel import kernel, lean_inline_kernel, lean_kernel
from bayesfiber.core.parallel import blocks
from bayesfiber.posterior.random_choices import SMALLEST_WEIGHT

# A component this far below an item's best, in log density, is not offered to it: a chance of 1 in 3,000.
MARGIN = 8.0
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
    """The components that each item may join; item ``i`` has ``components[starts[i]:starts[i + 1]]``.

    ``densities`` holds the log density of each offer when it was made, which lasts where there are no parameters.
    """

    starts: np.ndarray
    components: np.ndarray
    densities: np.ndarray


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
    """Bundles' weights are Dirichlet(``bundle``), and within each bundle its components' are Dirichlet(``part``)."""

    bundle: np.ndarray
    bundle_of: np.ndarray
    part: np.ndarray

    @classmethod
    def flat(cls, components: int, concentration: float) -> "Weights":
        """One component for each bundle."""
        return cls(np.full(components, concentration), np.arange(components), np.ones(components))

    def by_bundle(self, values: np.ndarray) -> np.ndarray:
        """Sums over each bundle's components."""
        return np.bincount(self.bundle_of, values, len(self.bundle))

    def log_weights(self, weight: np.ndarray, part: np.ndarray) -> np.ndarray:
        """Of each component; neither argument need sum to 1."""
        return np.log((weight / weight.sum() / self.by_bundle(part))[self.bundle_of] * part + SMALLEST_WEIGHT)

    def estimate(self, sizes: np.ndarray) -> np.ndarray:
        """Log weights at the posterior mean."""
        return self.log_weights(self.bundle + self.by_bundle(sizes), self.part + sizes)

    def draw(self, sizes: np.ndarray, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
        """Weights, and parts as the Gamma variables that the declaration normalises within each bundle."""
        weight = np.maximum(rng.standard_gamma(self.bundle + self.by_bundle(sizes)), SMALLEST_WEIGHT)
        part = np.maximum(rng.standard_gamma(self.part + sizes), 1e-100)
        # The data say nothing of a bundle's total, so it comes from the prior.
        part *= (rng.standard_gamma(self.by_bundle(self.part)) / self.by_bundle(part))[self.bundle_of]
        return weight / weight.sum(), part

    def draw_shares(self, labels: np.ndarray, rng: Generator) -> np.ndarray:
        """The bundles' shares of the items, given only these labels: unlike the weights, they owe no prior."""
        return rng.dirichlet(0.5 + np.bincount(self.bundle_of[labels], minlength=len(self.bundle)))


@dataclass(frozen=True, eq=False)
class Mixture:
    """Items, as ``statistics`` (items, statistics), with the priors of their mixture.

    ``weights`` covers the family's components, then those with ``fixed`` rows, and last a ``background``: each item's
    log density under a class of its own. Only the first have parameters. ``known`` fixes each item's component.
    """

    statistics: np.ndarray
    family: ComponentPrior
    weights: Weights
    background: np.ndarray | None = None
    known: np.ndarray | None = None
    fixed: np.ndarray | None = None

    @property
    def components(self) -> int:
        """The number that have parameters."""
        return len(self.weights.part) - (self.background is not None) - (0 if self.fixed is None else len(self.fixed))

    @cached_property
    def sparse(self) -> Sparse:
        """The statistics without their zeros."""
        return Sparse.of(self.statistics)

    def with_weights(self, weights: Weights) -> "Mixture":
        """The same items and family, with another number of components."""
        other = replace(self, weights=weights)
        other.__dict__["sparse"] = self.sparse
        return other

    def with_fixed(self, rows: np.ndarray) -> np.ndarray:
        """The family's rows, and then the fixed ones."""
        return rows if self.fixed is None else np.concatenate([rows, self.fixed])

    def densities(self, rows: np.ndarray, block: slice = slice(None)) -> np.ndarray:
        """Log densities (items, components), up to a term of the item alone."""
        densities = self.statistics[block] @ self._cast(self.with_fixed(rows)).T
        if self.background is not None:
            densities = np.column_stack([densities, self.background[block].astype(densities.dtype)])
        return densities

    def offers(self, rows: np.ndarray, log_weights: np.ndarray) -> Offers:
        """The components within ``MARGIN`` of each item's best."""
        items = len(self.statistics)
        if self.known is not None:
            return Offers(np.arange(items + 1), self.known.astype(np.int64), np.zeros(items))
        margin = np.inf if items * len(log_weights) <= _SMALL else MARGIN
        counts, components, kept = [np.zeros(1, np.int64)], [], []
        for block in blocks(items, 1024):
            densities = self.densities(rows, block)
            scores = densities + log_weights.astype(densities.dtype)
            near = scores >= scores.max(axis=1, keepdims=True) - margin
            counts.append(near.sum(axis=1))
            components.append(np.flatnonzero(near) % len(log_weights))
            kept.append(densities[near].astype(float))
        return Offers(np.cumsum(np.concatenate(counts)), np.concatenate(components), np.concatenate(kept))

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
        return sums, _expect(self.sparse, self._renewed(offers, rows), log_weights, sums)

    def likelihoods(self, offers: Offers, rows: np.ndarray) -> Likelihoods:
        """Of every offer."""
        densities = self._renewed(offers, rows).densities
        best = np.maximum.reduceat(densities, offers.starts[:-1])
        return Likelihoods(offers, np.exp(densities - np.repeat(best, np.diff(offers.starts))), best)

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

    def _renewed(self, offers: Offers, rows: np.ndarray) -> Offers:
        densities = offers.densities.copy()
        _score(self.statistics, offers, self._cast(rows), densities)
        return offers._replace(densities=densities)

    def _cast(self, rows: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(rows, self.statistics.dtype)


@lean_kernel
def _score(statistics: np.ndarray, offers: Offers, rows: np.ndarray, densities: np.ndarray) -> None:
    """Renew the offers' log densities: over zeros too, and in the statistics' own precision, which vectorises."""
    for item in range(len(statistics)):
        own = statistics[item]
        for offer in range(offers.starts[item], offers.starts[item + 1]):
            if offers.components[offer] < len(rows):
                row = rows[offers.components[offer]]
                total = own[0] - own[0]
                for column in range(len(own)):
                    total += own[column] * row[column]
                densities[offer] = total


@lean_inline_kernel
def _add(items: Sparse, item: int, weight: float, sums: np.ndarray, component: int) -> None:
    for entry in range(np.uint64(items.starts[item]), np.uint64(items.starts[item + 1])):
        sums[np.uint64(component), items.columns[entry]] += weight * items.values[entry]


@kernel
def _tally(items: Sparse, labels: np.ndarray, sums: np.ndarray) -> None:
    for item in range(len(labels)):
        _add(items, item, 1.0, sums, labels[item])


@kernel
def _expect(items: Sparse, offers: Offers, log_weights: np.ndarray, sums: np.ndarray) -> float:
    entropy, scores = 0.0, np.empty(len(log_weights))
    for item in range(len(offers.starts) - 1):
        first, count = offers.starts[item], offers.starts[item + 1] - offers.starts[item]
        best, total = -np.inf, 0.0
        for offer in range(count):
            component = offers.components[first + offer]
            scores[offer] = log_weights[component] + offers.densities[first + offer]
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
