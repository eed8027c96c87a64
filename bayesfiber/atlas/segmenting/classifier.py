"""Score any number of streamlines against fitted components."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesfiber.core.kernel import kernel

RANKED = 4


class Ranking(NamedTuple):
    """Each streamline's likeliest bundles (streamlines, RANKED), best first, and their log weighted densities.

    ``scores`` has one more column, for the unassigned class. ``whole`` is false where it would be only a fragment.
    """

    bundles: np.ndarray
    scores: np.ndarray
    whole: np.ndarray

    def table(self, count: int) -> np.ndarray:
        """Weighted densities under all ``count`` bundles and then under none, relative to each streamline's best."""
        relative = np.exp(self.scores - self.scores.max(axis=1, keepdims=True))
        table = np.zeros((len(relative), count + 1))
        np.add.at(table, (np.arange(len(table))[:, None], self.bundles), relative[:, :-1])
        table[:, -1] = relative[:, -1]
        return table


@dataclass(frozen=True, eq=False)
class Classifier:
    """Components by their natural parameters ``rows``. ``log_background`` is the unassigned class's log weight.

    The last ``pieces`` components are of broken streamlines.
    """

    rows: np.ndarray
    log_weights: np.ndarray
    bundle_of: np.ndarray
    log_background: float = -np.inf
    pieces: int = 0

    def rank(self, statistics: np.ndarray, background: np.ndarray | None = None) -> Ranking:
        """Sum each bundle's components, and keep the best bundles."""
        rows = self.rows.astype(statistics.dtype)
        rows[:, 0] += self.log_weights
        bundles, scores, whole = _best_bundles(statistics @ rows.T, self.bundle_of, len(rows) - self.pieces)
        scores[:, -1] = self.log_background + (0 if background is None else background)
        return Ranking(bundles, scores, whole)


@kernel
def _best_bundles(
    scores: np.ndarray, bundle_of: np.ndarray, first_piece: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    bundles = np.zeros((len(scores), RANKED), np.int32)
    ranked = np.full((len(scores), RANKED + 1), -np.inf, np.float32)
    whole = np.zeros((len(scores), RANKED), np.bool_)
    sums, broken = np.empty(bundle_of.max() + 1), np.empty(bundle_of.max() + 1)
    for item in range(len(scores)):
        best = scores[item, 0]
        for component in range(scores.shape[1]):
            best = scores[item, component] if scores[item, component] > best else best
        sums[:], broken[:] = 0, 0
        for component in range(scores.shape[1]):
            if scores[item, component] > best - 25:
                density = math.exp(scores[item, component] - best)
                sums[bundle_of[component]] += density
                broken[bundle_of[component]] += density * (component >= first_piece)
        for rank in range(RANKED):
            bundle = sums.argmax()
            if sums[bundle] == 0:
                break
            bundles[item, rank], ranked[item, rank] = bundle, best + math.log(sums[bundle])
            whole[item, rank] = broken[bundle] < sums[bundle] / 2
            sums[bundle] = 0
    return bundles, ranked, whole
