"""A few mean curves that tile a bundle, and each fiber's membership of them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesfiber.core.subsets import spread
from bayesfiber.shape.alignment import flip

POOLED_FIBERS, FIBERS_PER_TILE, ROUNDS = 2000, 8, 6


class Dictionary(NamedTuple):
    """``curves`` (tiles, nodes, 3) that run one way, the ``share`` of each, and their fibers' ``variance`` in mm²."""

    curves: np.ndarray
    share: np.ndarray
    variance: float

    @classmethod
    def learn(cls, scans: Sequence[np.ndarray], tiles: int) -> "Dictionary":
        """By k-means, splitting the widest tile along its main axis. It needs no seed, and turns as the fibers do."""
        fibers = np.concatenate([spread(one, max(POOLED_FIBERS // len(scans), 4)) for one in scans]).astype(float)
        fibers = flip(fibers, runs_backwards(fibers, mean_curve(fibers)))
        flat, tile = fibers.reshape(len(fibers), -1), np.zeros(len(fibers), int)
        means = flat.mean(axis=0, keepdims=True)
        for _ in range(min(tiles, len(fibers) // FIBERS_PER_TILE) - 1):
            offsets = flat - means[tile]
            widest = np.bincount(tile, (offsets**2).sum(axis=1)).argmax()
            variances, axes = np.linalg.eigh(offsets[tile == widest].T @ offsets[tile == widest])
            step = axes[:, -1] * np.sqrt(max(variances[-1], 0) / (tile == widest).sum())
            means = np.vstack([np.delete(means, widest, axis=0), means[widest] - step, means[widest] + step])
            fibers, tile, means = _settle(fibers, means)
            flat = fibers.reshape(len(fibers), -1)
        curves, sizes = means.reshape(-1, *fibers.shape[1:]), np.bincount(tile)
        order = np.lexsort((curves.var(axis=1).sum(axis=1), -sizes))
        variance = ((flat - means[tile]) ** 2).sum(axis=1).mean() / fibers.shape[1]
        return cls(curves[order], sizes[order] / len(fibers), max(float(variance), 1e-4))

    def likeness(self, squared_mm: np.ndarray) -> np.ndarray:
        """A Student t kernel, whose long tails keep stray fibers from deciding anything.

        It has four degrees of freedom in four dimensions, about as many as the fibers of one tile vary in.
        """
        closeness = 1 / (1 + squared_mm / self.variance)
        return np.square(np.square(closeness))

    def assign(self, fibers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fibers, each running as its nearest tile does, and their memberships (fibers, tiles)."""
        squared = squared_distances(fibers, both_ways(self.curves))
        likeness = self.likeness(np.minimum(*np.split(squared, 2, axis=1)))
        return flip(fibers, squared.argmin(axis=1) >= len(self.curves)), likeness / likeness.sum(axis=1, keepdims=True)

    def to_dataset(self) -> xr.Dataset:
        variables = {"curves": (("tile", "node", "axis"), self.curves), "share": ("tile", self.share)}
        return xr.Dataset(variables, attrs={"variance": self.variance})

    @classmethod
    def from_dataset(cls, stored: xr.Dataset) -> "Dictionary":
        return cls(stored["curves"].values, stored["share"].values, float(stored.attrs["variance"]))


def mean_curve(fibers: np.ndarray) -> np.ndarray:
    """Of fibers (fibers, nodes, 3) that may run either way. It runs up the axis along which its ends differ most."""
    # Reversing a fiber changes the sign of its odd part, so the main axis of those parts needs no directions.
    odd = (fibers - fibers[:, ::-1]).reshape(len(fibers), -1)
    mean = flip(fibers, odd @ np.linalg.eigh(odd.T @ odd)[1][:, -1] < 0).mean(axis=0)
    reach = mean[-1] - mean[0]
    return mean if reach[np.abs(reach).argmax()] >= 0 else mean[::-1]


def lengths_of(curves: np.ndarray) -> np.ndarray:
    """Of curves (curves, nodes, 3), in mm; never quite 0."""
    return np.linalg.norm(np.diff(curves.astype(float), axis=1), axis=2).sum(axis=1) + 1e-9


def runs_backwards(fibers: np.ndarray, curve: np.ndarray) -> np.ndarray:
    """Whether each fiber lies nearer to the curve when reversed."""
    return (fibers * (curve - curve[::-1])).sum(axis=(-2, -1)) < 0


def both_ways(curves: np.ndarray) -> np.ndarray:
    """The curves, and then their reverses."""
    return np.concatenate([curves, curves[:, ::-1]])


def squared_distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The mean squared distance between matching nodes, for each pair of curves (..., curves, nodes, 3)."""
    left, right = (curves.reshape(*curves.shape[:-2], 3 * curves.shape[-2]) for curves in (first, second))
    norms = np.einsum("...i,...i", left, left)[..., :, None] + np.einsum("...i,...i", right, right)[..., None, :]
    return np.maximum(norms - 2 * left @ right.swapaxes(-1, -2), 0) / first.shape[-2]


def _settle(fibers: np.ndarray, means: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lloyd's rounds from flat ``means``. Gives the fibers running as their tiles do, the tiles, and the means."""
    flat, curves = fibers.reshape(len(fibers), -1), means.reshape(-1, *fibers.shape[1:])
    for _ in range(ROUNDS):
        count, either = len(curves), both_ways(curves).reshape(-1, flat.shape[1])
        nearest = (flat @ either.T - (either**2).sum(axis=1) / 2).argmax(axis=1)
        sums = (np.eye(2 * count)[:, nearest] @ flat).reshape(2, *curves.shape)
        sizes = np.bincount(nearest % count, minlength=count)
        curves = (sums[0] + sums[1, :, ::-1])[sizes > 0] / sizes[sizes > 0, None, None]
    tile = (np.cumsum(sizes > 0) - 1)[nearest % count]
    return flip(fibers, nearest >= count), tile, curves.reshape(len(curves), -1)
