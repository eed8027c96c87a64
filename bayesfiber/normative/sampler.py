"""Independence Metropolis for every node's log spread at once; the coefficients are then drawn exactly."""

import numpy as np
from numpy.random import Generator

from bayesfiber.normative.regression import Moments, NodeRegressions

# Of the proposal, whose tails must be heavier than the posterior's.
_FREEDOM = 12


class NormativeChain:
    """Starts three times as widely as the approximation ``near`` reaches."""

    def __init__(self, regressions: NodeRegressions, near: Moments, rng: Generator) -> None:
        self.regressions, self.rng = regressions, rng
        self.centre, self.root = near.log_spread, np.linalg.cholesky(near.log_spread_covariance)
        self.log_spread, self.weight, self.factor = self._propose(3 * rng.standard_normal(self.centre.shape))

    def advance(self, sweeps: int) -> None:
        """Move on, keeping nothing."""
        rng, nodes = self.rng, len(self.centre)
        for _ in range(sweeps):
            steps = rng.standard_normal(self.centre.shape) / np.sqrt(rng.chisquare(_FREEDOM, (nodes, 1)) / _FREEDOM)
            log_spread, weight, factor = self._propose(steps)
            moves = weight - self.weight > -rng.standard_exponential(nodes)
            self.log_spread[moves], self.weight[moves], self.factor[moves] = (
                log_spread[moves],
                weight[moves],
                factor[moves],
            )

    def draw(self) -> dict[str, np.ndarray | float]:
        """The present state under the declaration's names."""
        noisy = self.factor[:, -1, :-1] + self.rng.standard_normal(self.factor[:, -1, :-1].shape)
        coefficient = np.linalg.solve(self.factor[:, :-1, :-1].mT, noisy[..., None])[..., 0]
        return {"coefficient": coefficient.astype(np.float32), "log_spread": self.log_spread.astype(np.float32)}

    def _propose(self, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        log_spread = self.centre + np.einsum("nij,nj->ni", self.root, steps)
        density, factor = self.regressions.marginal(log_spread)
        proposal = -(_FREEDOM + steps.shape[1]) / 2 * np.log1p((steps**2).sum(axis=1) / _FREEDOM)
        return log_spread, density - proposal, factor
