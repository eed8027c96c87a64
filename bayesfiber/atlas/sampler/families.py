"""Conjugate components. Each turns an item into statistics, and its log density into their dot product with a row.

The first statistic is 1, so the sums of a component's statistics begin with its size.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.random import Generator
from scipy.special import gammaln, multigammaln

from bayesfiber.core.kernel import kernel
from bayesfiber.posterior.random_choices import SMALLEST_WEIGHT

Parameters = dict[str, np.ndarray]


class Pattern(NamedTuple):
    """Some entries of a matrix; those of row ``i`` are in the ``columns[starts[i]:starts[i + 1]]``."""

    starts: np.ndarray
    columns: np.ndarray

    @classmethod
    def of(cls, mask: np.ndarray) -> "Pattern":
        """Where ``mask`` is true."""
        return cls(np.append(0, np.cumsum(mask.sum(axis=1))), np.flatnonzero(mask) % mask.shape[1])


class ComponentPrior(Protocol):
    """A prior on components. ``sums`` (components, statistics) are over each component's items."""

    def estimate(self, sums: np.ndarray) -> Parameters:
        """One value of the parameters: the posterior mean."""

    def draw(self, sums: np.ndarray, rng: Generator) -> Parameters:
        """The parameters from their posterior, under the declaration's names."""

    def rows(self, parameters: Parameters) -> np.ndarray:
        """Natural parameters, (components, statistics)."""

    def draw_rows(self, sums: np.ndarray, needed: Pattern, rng: Generator) -> np.ndarray:
        """Rows from their posterior; entries that are not ``needed`` may be left at zero."""

    def log_evidence(self, sums: np.ndarray) -> np.ndarray:
        """The log marginal likelihood of each row of sums, where all components have one prior."""


@dataclass(frozen=True)
class Multinomials:
    """Counts with a Dirichlet prior, times unit-variance Gaussians with a Gaussian prior on their means.

    The statistics are 1, the Gaussian features, then the counts. Each array has a row for every component, or one
    row for all. With ``mode``, estimates are the posterior's mode and not its mean.
    """

    alpha: np.ndarray
    centre: np.ndarray
    centre_weight: np.ndarray
    mode: bool = False

    def estimate(self, sums: np.ndarray) -> Parameters:
        mean, counts = self._means(sums)[0], self.alpha + sums[:, 1 + self.centre.shape[1] :]
        if self.mode:
            # The positive part, kept off zero so that a stray count costs much but not everything.
            counts = np.maximum(counts - 1, 1e-6)
        return {"profile": counts / counts.sum(axis=1, keepdims=True), "form": mean}

    def draw(self, sums: np.ndarray, rng: Generator) -> Parameters:
        rows, features = self.draw_rows(sums, Pattern.of(np.ones(sums.shape, bool)), rng), self.centre.shape[1]
        profile = np.maximum(np.exp(rows[:, 1 + features :]), SMALLEST_WEIGHT)
        return {"profile": profile, "form": rows[:, 1 : 1 + features]}

    def rows(self, parameters: Parameters) -> np.ndarray:
        mean = parameters["form"]
        return np.column_stack([-0.5 * (mean**2).sum(axis=1), mean, np.log(parameters["profile"])])

    def draw_rows(self, sums: np.ndarray, needed: Pattern, rng: Generator) -> np.ndarray:
        rows, first = np.zeros(sums.shape), 1 + self.centre.shape[1]
        mean, weight = self._means(sums)
        rows[:, 1:first] = mean + rng.standard_normal(mean.shape) / np.sqrt(weight)
        rows[:, 0] = -0.5 * (rows[:, 1:first] ** 2).sum(axis=1)
        _draw_log_profiles(self.alpha, sums, needed, rows, rng)
        return rows

    def log_evidence(self, sums: np.ndarray) -> np.ndarray:
        mean, weight = self._means(sums)
        gaussian = np.log(self.centre_weight / weight) + weight * mean**2 - self.centre_weight * self.centre**2
        return _log_dirichlet_ratio(self.alpha[0], sums) + 0.5 * gaussian.sum(axis=1)

    def _means(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weight = self.centre_weight + sums[:, :1]
        return (self.centre_weight * self.centre + sums[:, 1 : 1 + self.centre.shape[1]]) / weight, weight


@dataclass(frozen=True)
class Gaussians:
    """Gaussians with a normal-inverse-Wishart prior about zero, whose scale matrix is ``scatter`` times identity.

    The statistics are 1, the features, then their products. Parameters are the mean and the Cholesky root of the
    precision, split into its squared diagonal (``precision``) and the entries below (``coupling``).
    """

    size: int
    scatter: float
    mean_weight: float
    dof: float

    @staticmethod
    def statistics(features: np.ndarray) -> np.ndarray:
        """Of each row of ``features``."""
        first, second = np.triu_indices(features.shape[1])
        return np.column_stack([np.ones(len(features)), features, features[:, first] * features[:, second]])

    def estimate(self, sums: np.ndarray) -> Parameters:
        mean, _, dof, scale = self._posterior(sums)
        return self._named(mean, np.linalg.cholesky(np.linalg.inv(scale) * dof[:, None, None]))

    def draw(self, sums: np.ndarray, rng: Generator) -> Parameters:
        mean, weight, dof, scale = self._posterior(sums)
        bartlett = np.tril(rng.standard_normal(scale.shape), -1)
        bartlett += np.sqrt(rng.chisquare(dof[:, None] - np.arange(self.size)))[:, :, None] * np.eye(self.size)
        root = np.linalg.cholesky(np.linalg.inv(scale)) @ bartlett
        noise = np.linalg.solve(root.swapaxes(1, 2), rng.standard_normal((*mean.shape, 1)))[:, :, 0]
        return self._named(mean + noise / np.sqrt(weight[:, None]), root)

    def root(self, parameters: Parameters) -> np.ndarray:
        """The lower-triangular root of each component's precision."""
        root = np.sqrt(parameters["precision"])[:, :, None] * np.eye(self.size)
        root[:, *np.tril_indices(self.size, -1)] = parameters["coupling"]
        return root

    def rows(self, parameters: Parameters) -> np.ndarray:
        root, mean = self.root(parameters), parameters["mean"]
        precision = root @ root.swapaxes(1, 2)
        linear = np.einsum("kij,kj->ki", precision, mean)
        constant = 0.5 * (np.log(parameters["precision"] / (2 * np.pi)) - linear * mean).sum(axis=1)
        first, second = np.triu_indices(self.size)
        return np.column_stack([constant, linear, precision[:, first, second] * np.where(first == second, -0.5, -1)])

    def draw_rows(self, sums: np.ndarray, needed: Pattern, rng: Generator) -> np.ndarray:
        return self.rows(self.draw(sums, rng))

    def log_evidence(self, sums: np.ndarray) -> np.ndarray:
        _, weight, dof, scale = self._posterior(sums)
        volumes = self.dof * self.size * np.log(self.scatter) - dof * np.linalg.slogdet(scale)[1]
        gammas = gammaln((dof[:, None] - np.arange(self.size)) / 2).sum(axis=1)
        gammas += self.size * (self.size - 1) / 4 * np.log(np.pi) - multigammaln(self.dof / 2, self.size)
        return gammas + (volumes + self.size * (np.log(self.mean_weight / weight) - sums[:, 0] * np.log(np.pi))) / 2

    def _posterior(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        weight = self.mean_weight + sums[:, 0]
        mean = sums[:, 1 : 1 + self.size] / weight[:, None]
        scale = np.empty((len(sums), self.size, self.size))
        first, second = np.triu_indices(self.size)
        scale[:, first, second] = scale[:, second, first] = sums[:, 1 + self.size :]
        scale += self.scatter * np.eye(self.size) - weight[:, None, None] * mean[:, :, None] * mean[:, None, :]
        return mean, weight, self.dof + sums[:, 0], scale

    def _named(self, mean: np.ndarray, root: np.ndarray) -> Parameters:
        below = root[:, *np.tril_indices(self.size, -1)]
        return {"mean": mean, "precision": np.einsum("kii->ki", root) ** 2, "coupling": below}


@kernel
def _draw_log_profiles(alpha: np.ndarray, sums: np.ndarray, needed: Pattern, rows: np.ndarray, rng: Generator) -> None:
    """Dirichlet draws in logs. Entries that no item reads hold no counts, and are drawn as one sum, which is exact."""
    first = sums.shape[1] - alpha.shape[1]
    for component in range(len(sums)):
        prior = alpha[component % len(alpha)]
        columns = needed.columns[needed.starts[component] : needed.starts[component + 1]]
        columns = columns[np.searchsorted(columns, first) :]
        total, rest = 0.0, prior.sum()
        for column in columns:
            rest -= prior[column - first]
            shape = prior[column - first] + sums[component, column]
            if shape >= 1:
                value = rng.standard_gamma(shape)
                rows[component, column] = math.log(value)
                total += value
            else:
                rows[component, column] = math.log(rng.standard_gamma(shape + 1)) - rng.standard_exponential() / shape
                total += math.exp(rows[component, column])
        if len(columns) < len(prior):
            total += rng.standard_gamma(max(rest, 0.0))
        log_total = math.log(max(total, SMALLEST_WEIGHT))
        for column in columns:
            rows[component, column] -= log_total


@kernel
def _log_dirichlet_ratio(alpha: np.ndarray, sums: np.ndarray) -> np.ndarray:
    first, prior_total = sums.shape[1] - len(alpha), alpha.sum()
    log_gammas = np.array([math.lgamma(value) for value in alpha])
    result = np.zeros(len(sums))
    for row in range(len(sums)):
        total = 0.0
        for column in range(len(alpha)):
            count = sums[row, first + column]
            if count > 0:
                result[row] += math.lgamma(alpha[column] + count) - log_gammas[column]
                total += count
        result[row] += math.lgamma(prior_total) - math.lgamma(prior_total + total)
    return result
