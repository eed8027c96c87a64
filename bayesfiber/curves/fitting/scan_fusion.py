"""Fuse the clusters of scans in a draw that differ no more than a person's visits do.

Given fibers enough, a nested process parts any two scans, since no two are quite alike. The distance from a scan to its
nearest says how much visits differ, and that between any two scans how much people do. Neither needs names of subjects.
"""

import math

import numpy as np
from numpy.random import Generator

# The SD of the tolerance's logarithm. Each draw has its own, so a division that hangs on its value is in doubt.
TOLERANCE_DOUBT = 0.25
# The tolerance lies a little past the geometric mean of those two distances. Where nobody was scanned twice they are
# nearly equal, so it is also held to a share of the second.
PAST_THE_MEAN, MOST_OF_USUAL = 1.2, 0.6


class ScanFusion:
    """From the ``distances`` between scans, which may be NaN; ``fusion`` multiplies the tolerance."""

    def __init__(self, distances: np.ndarray, fusion: float | None) -> None:
        self.known = np.isfinite(np.diag(distances))
        self.distances = np.nan_to_num(distances)
        others = self.distances[np.ix_(self.known, self.known)] + np.diag(np.full(self.known.sum(), np.inf))
        self.tolerance = 0.0
        if fusion and len(others) > 2:
            nearest, usual = (max(np.median(one), 0.0) for one in (others.min(axis=1), others[np.isfinite(others)]))
            self.tolerance = fusion * min(PAST_THE_MEAN * math.sqrt(nearest * usual), MOST_OF_USUAL * usual)

    def __call__(self, labels: np.ndarray, rng: Generator) -> np.ndarray:
        """Each scan's fused cluster. The pair of clusters with the least mean distance is joined first."""
        tolerance = self.tolerance * math.exp(TOLERANCE_DOUBT * rng.standard_normal())
        names, fused = np.unique(labels, return_inverse=True)
        members = np.eye(len(names))[fused] * self.known[:, None]
        sums, sizes = members.T @ self.distances @ members, members.sum(axis=0)
        while tolerance > 0:
            pairs = np.triu(np.outer(sizes, sizes), 1)
            means = np.divide(sums, pairs, out=np.full_like(sums, np.inf), where=pairs > 0)
            kept, joined = divmod(int(means.argmin()), len(names))
            if not means[kept, joined] < tolerance:
                break
            sums[kept] += sums[joined]
            sums[:, kept] += sums[:, joined]
            sizes[kept], sizes[joined] = sizes[kept] + sizes[joined], 0
            fused[fused == joined] = kept
        return fused
