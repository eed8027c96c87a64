"""A trait of two values is whether a normal liability, of variance 1, is above 0. The ACE model is the liability's."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import optimize
from scipy.special import ndtr

from bayesfiber.core.parallel import blocks
from bayesfiber.twins.traits import Twins

EFFECT_SCALE = 2.5
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_MOST_CORRELATION = 0.9999
_CELLS, _FREEDOM, _ANYWHERE = 64, 10, 0.02


def both_below(first: Any, second: Any, correlation: Any, math: Any = np) -> Any:
    """What their correlation adds to the chance that two standard normals lie below these bounds.

    It is Plackett's integral, taken over the correlation's arcsine. ``math`` is NumPy or PyTensor.
    """
    half = math.arcsin(correlation) / 2
    sine, product = math.sin(half[..., None] * (_NODES + 1)), (first * second)[..., None]
    exponent = (sine * product - ((first**2 + second**2) / 2)[..., None]) * (1 / (1 - sine**2))
    return half * (math.exp(exponent) @ _WEIGHTS) / (2 * np.pi)


@dataclass(frozen=True, eq=False)
class Liability:
    """The distinct pairs of one trait, with their ``counts``.

    ``rows`` (pairs, 2, terms) is the design in standard units, and ``signs`` (pairs, 2) is 1 for the higher value, -1
    for the lower, and 0 for a twin who is missing.
    """

    rows: np.ndarray
    signs: np.ndarray
    identical: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, twins: Twins, trait: int, spread: np.ndarray) -> "Liability":
        """``spread`` has the units of the design's columns."""
        present = twins.present[:, :, trait]
        signs = np.where(twins.values[:, :, trait] == twins.extremes[1, trait], 1, -1) * present
        rows = np.where(present[..., None], twins.design / spread, 0).reshape(len(signs), -1)
        table, counts = np.unique(
            np.column_stack([twins.identical, signs, rows])[present.any(axis=1)], axis=0, return_counts=True
        )
        return cls(table[:, 3:].reshape(len(table), 2, -1), table[:, 1:3], table[:, 0] > 0, counts)

    def log_likelihoods(self, identical: Any, fraternal: Any, effect: np.ndarray) -> np.ndarray:
        """(..., pairs), for the two correlations (...) and the effects (..., terms)."""
        first, second = (effect @ self.rows[:, twin].T for twin in range(2))
        added = np.empty(np.broadcast_shapes(first.shape, (*np.shape(identical), 1)))
        for pairs, correlation in (self.identical, identical), (~self.identical, fraternal):
            added[..., pairs] = both_below(first[..., pairs], second[..., pairs], np.expand_dims(correlation, -1))
        apart = ndtr(first * self.signs[:, 0]) * ndtr(second * self.signs[:, 1])
        # A missing twin's factor is ½.
        joint = np.where(self.signs.all(axis=1), apart + added * self.signs.prod(axis=1), 2 * apart)
        return np.log(np.maximum(joint, 1e-300))

    def maximise(self, most_genetic: float, effect_precision: float = 1e-6) -> tuple[np.ndarray, float]:
        """The best (correlation of identical twins, its genetic part, effects...), and its deviance."""

        def loss(x: np.ndarray) -> float:
            fit = self.log_likelihoods(x[0], x[0] * (1 - x[1] / 2), x[2:]) @ self.counts
            return -2 * fit + effect_precision * x[2:] @ x[2:]

        terms = self.rows.shape[2]
        bounds = [(0, _MOST_CORRELATION), (0, most_genetic), *[(-8, 8)] * terms]
        start = np.array([0.4, most_genetic / 2, *np.zeros(terms)])
        best = optimize.minimize(loss, start, bounds=bounds, method="L-BFGS-B", jac="3-point", tol=1e-12)
        return best.x, best.fun

    def tetrachoric(self, effect: np.ndarray) -> dict[str, float]:
        """Each zygosity's own correlation, and how many pairs of measurements would tell as much of it."""
        grid = np.linspace(-0.995, 0.995, 200)
        each, found = self.log_likelihoods(grid, grid, effect) * self.counts, dict[str, float]()
        for kind, rows in ("mz", self.identical), ("dz", ~self.identical):
            profile = each[:, rows].sum(axis=1)
            weights = np.exp(profile - profile.max())
            found |= {
                f"r_{kind}": grid[profile.argmax()],
                f"{kind}_worth": 1 / np.cov(np.arctanh(grid), aweights=weights, ddof=0),
            }
        return found

    def sample(self, concentration: np.ndarray, chains: int, steps: int, rng: Generator) -> tuple[np.ndarray, float]:
        """Independence Metropolis: (chains, steps, 3 + terms) of the shares and effects, and the acceptance rate.

        The proposal is a histogram of the correlation and the angle of its genetic part, and a t for the effects.
        """
        centre, root = self._effects_near
        cells = (np.indices((_CELLS, _CELLS)).reshape(2, -1) + 0.5) / _CELLS
        grid = np.linspace(0, _MOST_CORRELATION, 4 * _CELLS)
        each = self.log_likelihoods(grid, grid, centre) * self.counts
        (h2, c2, _), density = _shares(cells, concentration)
        for rows, correlation in (self.identical, h2 + c2), (~self.identical, h2 / 2 + c2):
            density += np.interp(correlation, grid, each[:, rows].sum(axis=1))
        mass = np.exp(0.9 * (density - density.max()))
        mass = (1 - _ANYWHERE) * mass / mass.sum() + _ANYWHERE / len(mass)

        count = chains * steps
        cell = rng.choice(len(mass), count, p=mass)
        shares, weight = _shares(cells[:, cell] + (rng.random((2, count)) - 0.5) / _CELLS, concentration)
        t = rng.standard_normal((count, len(centre))) / np.sqrt(rng.chisquare(_FREEDOM, (count, 1)) / _FREEDOM)
        effect = centre + t @ root.T
        weight += (_FREEDOM + len(centre)) / 2 * np.log1p((t**2).sum(axis=1) / _FREEDOM) - np.log(mass[cell])
        weight -= (effect**2).sum(axis=1) / (2 * EFFECT_SCALE**2)
        for part in blocks(count, 2**14 // len(self.counts) + 1):
            h2, c2, _ = shares[:, part]
            weight[part] += self.log_likelihoods(h2 + c2, h2 / 2 + c2, effect[part]) @ self.counts
        state, bar = np.arange(count).reshape(chains, steps), rng.standard_exponential((steps, chains))
        for step in range(1, steps):
            stays = weight[state[:, step]] - weight[state[:, step - 1]] < -bar[step]
            state[stays, step] = state[stays, step - 1]
        return np.column_stack([*shares, effect])[state], float((np.diff(state) != 0).mean())

    @cached_property
    def _effects_near(self) -> tuple[np.ndarray, np.ndarray]:
        """Their posterior mode, and a root of their covariance from the pairs' scores."""
        (correlation, genetic, *rest), _ = self.maximise(1, EFFECT_SCALE**-2)
        centre, steps = np.array(rest), 1e-5 * np.eye(len(rest))
        up, down = (
            self.log_likelihoods(correlation, correlation * (1 - genetic / 2), centre + way * steps) for way in (1, -1)
        )
        scores = (up - down) / 2e-5
        information = scores * self.counts @ scores.T + np.eye(len(rest)) / EFFECT_SCALE**2
        return centre, np.linalg.cholesky(np.linalg.inv(information))


def _shares(points: np.ndarray, concentration: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shares (3, points) at (correlation, angle), and their log prior density there."""
    correlation, genetic = points[0], np.clip(np.sin(points[1] * np.pi / 2) ** 2, 1e-12, 1 - 1e-12)
    shares = np.stack([correlation * genetic, correlation * (1 - genetic), 1 - correlation])
    return shares, (concentration - [0.5, 0.5, 1]) @ np.log(shares)
