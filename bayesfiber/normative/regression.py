"""At each node, a normal regression whose log spread is linear too. Its coefficients can be integrated out."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import digamma

_MOST_STEPS, _SETTLED = 50, 2e-3


class Predictive(NamedTuple):
    """Student's t for a new person, (people, nodes)."""

    centre: np.ndarray
    scale: np.ndarray
    freedom: np.ndarray

    def in_units(self, centre: np.ndarray, scale: np.ndarray) -> "Predictive":
        """From standard units to the scalar's."""
        return Predictive(centre + scale * self.centre, scale * self.scale, self.freedom)


class Moments(NamedTuple):
    """The posterior means (nodes, columns) and covariances of the coefficients, and of those of the log spread."""

    coefficient: np.ndarray
    coefficient_covariance: np.ndarray
    log_spread: np.ndarray
    log_spread_covariance: np.ndarray

    def predictive(self, mean_rows: np.ndarray, spread_rows: np.ndarray) -> Predictive:
        """The t whose log spread has these moments. Where the spread is constant, that is the textbook's."""
        freedom = np.maximum(0.5 / _quadratic(spread_rows, self.log_spread_covariance) + 1, 2.5)
        variance = np.exp(2 * spread_rows @ self.log_spread.T + digamma(freedom / 2)) / (freedom / 2)
        doubt = _quadratic(mean_rows, self.coefficient_covariance) * (1 - 2 / freedom)
        return Predictive(mean_rows @ self.coefficient.T, np.sqrt(variance + doubt), freedom)


@dataclass(frozen=True, eq=False)
class NodeRegressions:
    """``values`` is (people, nodes) with NaN where missing; the scales are the priors' standard deviations."""

    values: np.ndarray
    mean_rows: np.ndarray
    spread_rows: np.ndarray
    coefficient_scale: float
    spread_scales: np.ndarray

    def marginal(self, log_spread: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each node's log posterior density of (nodes, columns), and the Cholesky factor of its weighted squares."""
        factor = np.linalg.cholesky(self._squares(self._weights(log_spread)))
        diagonal = np.diagonal(factor, axis1=1, axis2=2)
        density = -(log_spread * (self._summed_rows + log_spread / (2 * self.spread_scales**2))).sum(axis=1)
        return density - np.log(diagonal[:, :-1]).sum(axis=1) - diagonal[:, -1] ** 2 / 2, factor

    def approximate(self, start: np.ndarray | None = None) -> Moments:
        """Laplace's approximation, found by Fisher scoring."""
        log_spread = np.zeros((self.values.shape[1], len(self.spread_scales))) if start is None else start
        for _ in range(_MOST_STEPS):
            weights = self._weights(log_spread)
            squares = self._squares(weights)
            covariance = np.linalg.inv(squares[:, :-1, :-1])
            coefficient = (covariance @ squares[:, :-1, -1:])[..., 0]
            seen = weights * (self._filled - coefficient @ self.mean_rows.T) ** 2
            expected = self._present - weights * _quadratic(self.mean_rows, covariance).T
            # The mean of the observed and the expected information, which holds outliers from making it overshoot.
            doubt = np.linalg.inv(_gram(seen + expected, self.spread_rows) + np.diag(self.spread_scales**-2.0))
            slope = (seen - expected) @ self.spread_rows - log_spread / self.spread_scales**2
            step = (doubt @ slope[..., None])[..., 0]
            if np.abs(step).max() < _SETTLED:
                break
            log_spread = log_spread + step
        # The posterior of a log spread is skewed: its mean lies above its mode by about its variance.
        variance = doubt[:, 0, 0]
        log_spread = log_spread + variance[:, None] * np.eye(log_spread.shape[1])[0]
        wider = (1 + 2 * variance)[:, None, None]
        return Moments(coefficient, covariance * wider**2, log_spread, doubt * wider)

    @cached_property
    def _present(self) -> np.ndarray:
        return np.ascontiguousarray(np.isfinite(self.values).T, float)

    @cached_property
    def _filled(self) -> np.ndarray:
        return np.ascontiguousarray(np.nan_to_num(self.values).T)

    @cached_property
    def _summed_rows(self) -> np.ndarray:
        return self._present @ self.spread_rows

    def _weights(self, log_spread: np.ndarray) -> np.ndarray:
        return np.exp(log_spread @ (-2 * self.spread_rows.T)) * self._present

    def _squares(self, weights: np.ndarray) -> np.ndarray:
        """The weighted cross-products of the columns and the values, with the prior's precision."""
        columns, weighted = self.mean_rows.shape[1], weights * self._filled
        squares = np.empty((len(weights), columns + 1, columns + 1))
        squares[:, :-1, :-1] = _gram(weights, self.mean_rows) + np.eye(columns) / self.coefficient_scale**2
        squares[:, -1, :-1] = squares[:, :-1, -1] = weighted @ self.mean_rows
        squares[:, -1, -1] = np.einsum("np,np->n", weighted, self._filled) * (1 + 1e-12)
        return squares


def _pairs(rows: np.ndarray) -> np.ndarray:
    return (rows[:, :, None] * rows[:, None]).reshape(len(rows), -1)


def _gram(weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return (weights @ _pairs(rows)).reshape(-1, rows.shape[1], rows.shape[1])


def _quadratic(rows: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return _pairs(rows) @ matrices.reshape(len(matrices), -1).T
