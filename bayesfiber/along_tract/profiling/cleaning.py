"""Tell a bundle's own streamlines from fragments and strays."""

from dataclasses import dataclass

import numpy as np

from bayesfiber.core.geometry import lengths_mm
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.shape.correspondence import Course
from bayesfiber.shape.tube import TUBE_NODES

KEPT, FRAGMENT, STRAY = range(3)
_LENGTH_SDS = 4.0
# As shares of the typical length: the shortest streamline that is kept lies between the first two.
_ALWAYS_FRAGMENT, _NEVER_FRAGMENT, _NEVER_TOO_LONG, _NEVER_ASTRAY = 0.6, 0.85, 1.5, 0.1
# In a Gaussian cross-section, one streamline in 5,000 lies this many median distances from the centre.
_STRAY_DISTANCES = 3.5
# Fewer streamlines do not show how wide their bundle is.
_FEWEST_FOR_STRAYS = 10


@dataclass(frozen=True, eq=False)
class Cleaning:
    """Limits on a streamline's length, and on its mean distance from the ``median`` curve, which runs by ``course``.

    All come from medians, so that many bad streamlines do not widen the limits that should catch them.
    """

    shortest_mm: float
    longest_mm: float
    farthest_mm: float
    course: Course
    median: np.ndarray

    @classmethod
    def of(cls, bundle: Tractogram) -> "Cleaning":
        """Learn the limits from a bundle, or from an even sample of it."""
        lengths = lengths_mm(bundle)
        # Weighted by length, so that the whole streamlines decide even where fragments outnumber them.
        typical, upper = np.quantile(lengths, [0.5, 0.84], weights=lengths, method="inverted_cdf")
        reach = _LENGTH_SDS * (upper - typical)
        shortest = float(np.clip(typical - reach, _ALWAYS_FRAGMENT * typical, _NEVER_FRAGMENT * typical))
        longest = float(max(typical + reach, _NEVER_TOO_LONG * typical))
        whole = bundle.select((lengths >= shortest) & (lengths <= longest))
        curves = (course := Course.of(whole)).nodes(whole, TUBE_NODES)
        median = np.median(curves, axis=0)
        farthest = max(_STRAY_DISTANCES * np.median(_distances(curves, median)), _NEVER_ASTRAY * typical)
        return cls(shortest, longest, float(farthest) if len(whole) >= _FEWEST_FOR_STRAYS else np.inf, course, median)

    def fates(self, bundle: Tractogram) -> np.ndarray:
        """``KEPT``, ``FRAGMENT`` or ``STRAY`` for each streamline."""
        lengths, distances = lengths_mm(bundle), _distances(self.course.nodes(bundle, TUBE_NODES), self.median)
        stray = (lengths > self.longest_mm) | (distances > self.farthest_mm)
        return np.select([lengths < self.shortest_mm, stray], [FRAGMENT, STRAY], KEPT)


def _distances(curves: np.ndarray, median: np.ndarray) -> np.ndarray:
    return np.linalg.norm(curves - median, axis=2).mean(axis=1)
