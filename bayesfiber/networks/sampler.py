"""Metropolis moves of the network model, whose effects and classes are integrated out."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import sparse

from bayesfiber.core.kernel import kernel

# The scale of marked effects is Pareto, from this many standard errors up.
LEAST_SLAB, SLAB_SHAPE = 4.0, 2.0


class Priors(NamedTuple):
    """The constants of the declaration."""

    slight_scale: float
    base_odds: float
    region_scale: float
    base_scale: float = 2.0


def log_bayes_factor(z: np.ndarray, slight: float, marked: float) -> np.ndarray:
    """How much better a marked effect explains each z-score than a slight one."""
    narrow, wide = 1 + slight**2, 1 + marked**2
    return (z**2 * (1 / narrow - 1 / wide) - np.log(wide / narrow)) / 2


class NetworkChain:
    """Starts from the prior. ``ends`` (2, connections) has the regions of each z-score."""

    def __init__(self, z: np.ndarray, ends: np.ndarray, regions: int, priors: Priors, rng: Generator) -> None:
        self.z, self.ends, self.priors, self.rng = z, ends, priors, rng
        self.base, self.slab = rng.normal(priors.base_odds, priors.base_scale), LEAST_SLAB * rng.uniform(1, 3)
        self.region = rng.normal(0, priors.region_scale, regions)
        members = sparse.csr_array(
            (np.ones(ends.size), (ends.ravel(), np.tile(np.arange(len(z)), 2))), (regions, len(z))
        )
        self.own, self.offsets = members.indices.astype(np.int64), members.indptr.astype(np.int64)

    def advance(self, sweeps: int) -> None:
        """Move on, keeping nothing."""
        for _ in range(sweeps):
            odds = np.exp(self.base + self.region[self.ends].sum(axis=0))
            factor = self._inverse_factor(self.slab)
            _move_regions(self.region, odds, factor, self.own, self.offsets, self.priors.region_scale, self.rng)
            self._move_base_and_slab(odds, factor)
            self._trade_base_for_regions()

    def draw(self) -> dict[str, np.ndarray | float]:
        """The present state under the declaration's names."""
        return {"base": self.base, "region_odds": self.region.copy(), "marked_scale": self.slab}

    def _inverse_factor(self, slab: float) -> np.ndarray:
        """The Bayes factors' reciprocals, which cannot overflow."""
        return np.exp(-log_bayes_factor(self.z, self.priors.slight_scale, slab))

    def _move_base_and_slab(self, odds: np.ndarray, inverse: np.ndarray) -> None:
        priors, rng = self.priors, self.rng

        def log_density(shift: float, slab: float, inverse: np.ndarray) -> float:
            moved, wide = odds * np.exp(shift), 1 + slab**2
            prior = -(((self.base + shift - priors.base_odds) / priors.base_scale) ** 2) / 2 - SLAB_SHAPE * np.log(slab)
            return (
                prior
                + np.log((inverse + moved) / (1 + moved)).sum()
                - (self.z @ self.z / wide + len(self.z) * np.log(wide)) / 2
            )

        # The best size of a step depends on how many effects are marked, so sizes are drawn over a wide range.
        shift, density = 0.0, log_density(0.0, self.slab, inverse)
        for step in 10 ** rng.uniform(-1.3, 0.5, 2):
            proposed = log_density(jump := shift + step * rng.standard_normal(), self.slab, inverse)
            if proposed - density > -rng.standard_exponential():
                shift, density = jump, proposed
        for step in 10 ** rng.uniform(-1.5, 0, 2):
            slab = self.slab * np.exp(step * rng.standard_normal())
            slab = max(slab, LEAST_SLAB**2 / slab)  # Reflected at its floor.
            if (
                proposed := log_density(shift, slab, self._inverse_factor(slab))
            ) - density > -rng.standard_exponential():
                self.slab, density = slab, proposed
        self.base += shift

    def _trade_base_for_regions(self) -> None:
        """Adding d to every region and taking 2 d from the base changes no odds, so d is drawn from the prior."""
        priors = self.priors
        precision = len(self.region) / priors.region_scale**2 + 4 / priors.base_scale**2
        pull = 2 * (self.base - priors.base_odds) / priors.base_scale**2 - self.region.sum() / priors.region_scale**2
        shift = pull / precision + self.rng.standard_normal() / np.sqrt(precision)
        self.region, self.base = self.region + shift, self.base - 2 * shift


@kernel
def _move_regions(
    region: np.ndarray,
    odds: np.ndarray,
    inverse: np.ndarray,
    own: np.ndarray,
    offsets: np.ndarray,
    scale: float,
    rng: Generator,
) -> None:
    """Three random steps for each region in turn, keeping its connections' ``odds`` up to date."""
    for at in range(len(region)):
        connections = own[offsets[at] : offsets[at + 1]]
        for step in (2.4 * scale, 1.5 * scale, 0.6):
            jump = step * rng.standard_normal()
            ratio, gain = math.exp(jump), -jump * (region[at] + jump / 2) / scale**2
            for one in connections:
                now, then = odds[one], odds[one] * ratio
                gain += math.log((inverse[one] + then) * (1 + now) / ((inverse[one] + now) * (1 + then)))
            if gain > -rng.standard_exponential():
                region[at] += jump
                for one in connections:
                    odds[one] *= ratio
