"""The fibers of a large cohort that the chains do not see. Their atoms are predicted from each draw."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.random import Generator

from bayesfiber.core.subsets import spread
from bayesfiber.curves.fitting.gaussians import Parameters, root_of
from bayesfiber.curves.fitting.prediction import by_cluster

# With fewer, a scan says too little about its cluster.
LEAST_A_SCAN = 20


class Unsampled(NamedTuple):
    """Scaled ``points``, and the ``scan`` that each belongs to."""

    points: np.ndarray
    scan: np.ndarray

    def all_labels(self, draw: Parameters, sizes: tuple[int, ...], rng: Generator) -> np.ndarray:
        """The draw's labels of the sampled fibers, and then an atom for each of these, from its scan's cluster."""
        mixtures = by_cluster(draw["weight"], draw["mean"], root_of(draw, sizes))
        labels, cluster = np.empty(len(self.scan), int), draw["scan_label"][self.scan]
        for one in np.unique(cluster):
            labels[cluster == one] = mixtures[one].draw_labels(self.points[cluster == one], rng)
        return np.concatenate([draw["fiber_label"], labels])

    def to_dataset(self) -> xr.Dataset:
        return xr.Dataset({"features": (("fiber", "feature"), self.points), "owner": ("fiber", self.scan)})

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> "Unsampled":
        return cls(dataset["features"].values, dataset["owner"].values)


def sampled_rows(sizes: Sequence[int], limit: int | None) -> list[np.ndarray]:
    """An even sample of each scan, ``limit`` fibers in all. Only the largest scans lose any."""
    most = max(sizes)
    if limit and sum(sizes) > limit:
        caps = np.arange(most)
        most = max(int(caps[np.minimum.outer(caps, sizes).sum(axis=1) <= limit][-1]), LEAST_A_SCAN)
    return [spread(np.arange(size), most) for size in sizes]


def split_sample(scans: Sequence[np.ndarray], limit: int | None) -> tuple[list[np.ndarray], Unsampled | None]:
    """The points of each scan that the chains run on, and the others, if any."""
    parts = list(zip(scans, sampled_rows(list(map(len, scans)), limit), strict=True))
    left = [np.delete(points, rows, axis=0) for points, rows in parts]
    scan = np.repeat(np.arange(len(left)), list(map(len, left)))
    return [points[rows] for points, rows in parts], Unsampled(np.concatenate(left), scan) if len(scan) else None
