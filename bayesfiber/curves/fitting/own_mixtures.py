"""Each scan's own distribution of fibers, within one draw of the nested mixture.

Scans of one cluster share a distribution in the model, though they may differ a little. So each scan is given its
own weights, and its own mean for each Gaussian that it uses, drawn given its fibers. The cluster's mean counts as one
fiber, and its covariance is kept.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bayesfiber.curves.fitting.gaussians import Parameters, draw_points, root_of
from bayesfiber.curves.fitting.prediction import GaussianMixture


class OwnMixtures(NamedTuple):
    """Gaussians that each belong to one ``scan``; the weights of a scan sum to one. An empty scan has none."""

    scan: np.ndarray
    weight: np.ndarray
    mean: np.ndarray
    root: np.ndarray

    def of(self, scans: np.ndarray) -> GaussianMixture:
        """The mean distribution of some scans."""
        chosen = np.isin(self.scan, scans)
        return GaussianMixture(self.weight[chosen] / self.weight[chosen].sum(), self.mean[chosen], self.root[chosen])


def draw_own_mixtures(
    draw: Parameters, points: np.ndarray, owner: np.ndarray, sizes: tuple[int, ...], rng: Generator
) -> OwnMixtures:
    """From one draw's parameters and labels; ``owner`` is the scan of each of the ``points``."""
    slots = draw["weight"].shape[1]
    cells, cell_of, counts = np.unique(owner * slots + draw["fiber_label"], return_inverse=True, return_counts=True)
    scan, slot = np.divmod(cells, slots)
    atom = (slot,) if draw["mean"].ndim == 2 else (draw["scan_label"][scan], slot)
    used = {name: draw[name][atom] for name in ("mean", "precision", "coupling") if name in draw}
    root, sums = root_of(used, sizes), np.column_stack([np.bincount(cell_of, column) for column in points.T])
    worth = (counts + 1)[:, None]
    mean = draw_points((used["mean"] + sums) / worth, root * np.sqrt(worth)[..., None], np.arange(len(cells)), rng)
    weight = rng.standard_gamma(counts)
    return OwnMixtures(scan, weight / np.bincount(scan, weight)[scan], mean, root)
