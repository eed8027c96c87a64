"""Blocked Gibbs sampling of a mixture: parameters given the labels, then labels given the parameters."""

import numpy as np
from numpy.random import Generator

from bayesfiber.samplers.bundles.mixture import Mixture

PROBES = 20
# Starting labels are drawn with the log densities divided by this, so that chains begin apart.
_START_TEMPERATURE = 4.0


class GibbsChain:
    """A chain that starts about the mode with the sums ``start``."""

    def __init__(self, mixture: Mixture, start: np.ndarray, rng: Generator) -> None:
        self.mixture, self.rng = mixture, rng
        rows, log_weights = mixture.estimate(start)
        self.offers = mixture.offers(rows, log_weights)
        self.needed = mixture.needed(self.offers)
        self.labels, self.log_densities = mixture.reassign(self.offers, rows, log_weights, rng, _START_TEMPERATURE)
        self.share, self.part = mixture.weights.share, mixture.weights.part

    def advance(self, sweeps: int) -> None:
        """Move on."""
        mixture = self.mixture
        for _ in range(sweeps):
            sums = mixture.tally(self.labels)
            self.share, self.part = mixture.weights.draw(sums[:, 0], self.rng)
            rows = mixture.family.draw_rows(sums[: mixture.components], self.needed, self.rng)
            log_weights = mixture.weights.log_weights(self.share, self.part)
            self.labels, self.log_densities = mixture.reassign(self.offers, rows, log_weights, self.rng)

    def draw(self) -> dict[str, np.ndarray | float]:
        """The labels and weights, and log densities of all items together and of the first few."""
        return {
            "labels": self.labels.astype(np.int16 if len(self.part) < 2**15 else np.int32),
            "share": self.share,
            "part": self.part,
            "log_likelihood": float(self.log_densities.sum()),
            "log_density": self.log_densities[:PROBES].copy(),
        }
