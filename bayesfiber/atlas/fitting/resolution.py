"""Learn the total of a profile's counts, which sets how finely streamlines of unknown bundles are divided.

A larger total cuts a wide bundle into ever more parts, whereas a gap between bundles outlasts a range of totals.
"""

from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
from threadpoolctl import threadpool_limits

from bayesfiber.atlas.fitting.kernels import Kernels
from bayesfiber.atlas.fitting.prepared import Prepared
from bayesfiber.atlas.fitting.slots import Slots
from bayesfiber.atlas.sampler.search import scattered, settle
from bayesfiber.posterior.diagnosis import Finding
from bayesfiber.posterior.partition import matching

# Twice an atlas's, which must allow for other people. At 20, few streamlines cannot hold near bundles apart.
USUAL_TOTAL = 40.0
# Each total is √2 times the next, so that three in a row span a factor of two.
_LEARNED, _AROUND, _LASTING = 80 * 2 ** (-np.arange(11) / 2), 2 ** (-np.arange(-2, 3) / 2), 3


@dataclass(frozen=True, eq=False)
class Resolution:
    """The ``total`` to use, and the best ``partitions`` (totals, streamlines) at the ``totals`` that are as good."""

    total: float
    totals: np.ndarray
    partitions: np.ndarray

    def findings(self) -> list[Finding]:
        """A warning if the number of bundles moves with the total."""
        counts = [len(np.unique(labels)) for labels in self.partitions]
        if min(counts) == max(counts):
            return []
        reason = (
            f"The number of bundles depends on the total: it is {counts[-1]} at {self.totals[-1]:.3g}, and {counts[0]} "
            f"at {self.totals[0]:.3g}. The labels' probabilities include that doubt."
        )
        return [Finding("warn", reason, "Give --bundles, or --labels to fix what a bundle is.")]

    def support(self, labels: np.ndarray) -> np.ndarray:
        """The share of the partitions in which each streamline stays with the bundle of its label."""
        return np.asarray(np.mean([matching(labels, other)[other] == labels for other in self.partitions], axis=0))


def resolve(slots: Slots, kernels: tuple[str, ...], total: float | None, pseudo_count: float) -> Resolution:
    """Without a ``total``, take the middle of the longest range in which the number of bundles stays the same."""
    totals = _LEARNED if total is None else np.clip(total * _AROUND, 1, 1e4)
    partitions = _partitions(slots, Kernels(kernels), totals, pseudo_count)
    if total is not None:
        return Resolution(total, totals, partitions)
    counts = [len(np.unique(labels)) for labels in partitions]
    runs = [list(run) for count, run in groupby(range(len(totals)), counts.__getitem__) if 1 < count < len(slots.names)]
    if len(longest := max(runs, key=len, default=[])) < _LASTING:
        return Resolution(USUAL_TOTAL, totals[: len(_AROUND)], partitions[: len(_AROUND)])
    return Resolution(round(float(totals[longest[(len(longest) - 1) // 2]]), 1), totals[longest], partitions[longest])


def _partitions(slots: Slots, kernels: Kernels, totals: np.ndarray, pseudo_count: float) -> np.ndarray:
    """From the largest total down, each by merging the bundles of the one before."""
    found: list[np.ndarray] = []
    with threadpool_limits(1):
        for total in totals.tolist():
            prepared = Prepared.alone(slots, replace(kernels, total=total), pseudo_count)
            start = (
                found[-1]
                if found
                else scattered(
                    prepared.places, min(2 * len(slots.names), len(slots.data), 256), np.random.default_rng(0)
                )
            )
            found.append(settle(prepared.mixture, start, fill=False).labels)
    return np.array(found)
