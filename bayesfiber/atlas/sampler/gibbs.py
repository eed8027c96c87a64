"""Blocked Gibbs sampling of a mixture: parameters given the labels, then labels given the parameters."""

import numpy as np
from numpy.random import Generator

from bayesfiber.atlas.sampler.mixture import Mixture

PROBES = 20
# Starting labels are drawn with the log densities divided by this, so that chains begin apart.
_START_TEMPERATURE = 4.0
# Weights and labels hold each other back most, and cost little beside the components, so they take several turns.
_TURNS = 3


class GibbsChain:
    """A chain that starts about the mode with the sums ``start``."""

    def __init__(self, mixture: Mixture, start: np.ndarray, rng: Generator) -> None:
        self.mixture, self.rng = mixture, rng
        rows, log_weights = mixture.estimate(start)
        self.offers = mixture.offers(rows, log_weights)
        self.needed = mixture.needed(self.offers)
        likelihoods = mixture.likelihoods(self.offers, rows)
        warmed = likelihoods._replace(relative=likelihoods.relative ** (1 / _START_TEMPERATURE))
        self.labels, self.log_densities = warmed.draw_labels(log_weights / _START_TEMPERATURE, rng)
        self.weight, self.part = mixture.weights.bundle, mixture.weights.part

    def advance(self, sweeps: int) -> None:
        """Move on."""
        mixture, weights = self.mixture, self.mixture.weights
        for _ in range(sweeps):
            sums = mixture.tally(self.labels)[: mixture.components]
            likelihoods = mixture.likelihoods(self.offers, mixture.family.draw_rows(sums, self.needed, self.rng))
            for _ in range(1 if mixture.background is None else _TURNS):
                self.weight, self.part = weights.draw(np.bincount(self.labels, minlength=len(weights.part)), self.rng)
                log_weights = weights.log_weights(self.weight, self.part)
                self.labels, self.log_densities = likelihoods.draw_labels(log_weights, self.rng)

    def draw(self) -> dict[str, np.ndarray | float]:
        """The labels, weights and shares, and log densities of all items together and of the first few."""
        return {
            "labels": self.labels.astype(np.int16 if len(self.part) < 2**15 else np.int32),
            "weight": self.weight,
            "share": self.mixture.weights.draw_shares(self.labels, self.rng),
            "part": self.part,
            "log_likelihood": float(self.log_densities.sum()),
            "log_density": self.log_densities[:PROBES].copy(),
        }
