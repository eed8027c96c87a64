"""A bundle as a tube: a Gaussian cross-section at each node. It tells which way a streamline runs."""

from dataclasses import dataclass

import numpy as np

from bayesfiber.shape.alignment import flip

TUBE_NODES = 12
_ROUNDS = 10


@dataclass(frozen=True, eq=False)
class Tube:
    """The ``centres`` (nodes, 3) and ``covariances`` (nodes, 3, 3) of curves that run alike."""

    centres: np.ndarray
    covariances: np.ndarray

    @classmethod
    def around(cls, curves: np.ndarray, shrunk: bool = True) -> "Tube":
        """From curves (fibers, nodes, 3). ``shrunk`` rounds the sections, so that a few curves cannot flatten them."""
        centres = curves.mean(axis=0)
        offsets = (curves - centres).swapaxes(0, 1)
        covariances = offsets.swapaxes(1, 2) @ offsets / len(curves)
        spread = np.trace(covariances, axis1=1, axis2=2)[:, None, None] / 3
        floor = 1e-6 * centres.var(axis=0).sum() + 1e-12
        return cls(centres, covariances + (floor + shrunk * spread * (0.1 + 5 / len(curves))) * np.eye(3))

    def reversed(self) -> "Tube":
        """The same, from the other end."""
        return Tube(self.centres[::-1], self.covariances[::-1])

    def distances(self, curves: np.ndarray) -> np.ndarray:
        """Each node's Mahalanobis distance from the centre, (fibers, nodes)."""
        whitened = (curves - self.centres).swapaxes(0, 1) @ np.linalg.cholesky(np.linalg.inv(self.covariances))
        return np.sqrt(np.einsum("nfi,nfi->fn", whitened, whitened))

    def opposed(self, curves: np.ndarray) -> np.ndarray:
        """Which curves fit better when read from their other end."""
        return (self.distances(curves[:, ::-1]) ** 2).sum(axis=1) < (self.distances(curves) ** 2).sum(axis=1)

    @property
    def log_volume(self) -> float:
        """Less for curves that lie closer together; the negative of their log likelihood, but for constants."""
        return float(np.linalg.slogdet(self.covariances)[1].sum())

    @property
    def narrows(self) -> bool:
        """Whether the last end is the narrower."""
        return bool(np.trace(self.covariances[-1]) < np.trace(self.covariances[0]))

    @property
    def is_fan(self) -> bool:
        """Whether one end is twice as wide as the other, and wider than the tube is long."""
        narrow, wide = np.sort(np.sqrt(np.trace(self.covariances[[0, -1]], axis1=1, axis2=2)))
        return bool(wide > 2 * narrow and 2 * wide > np.linalg.norm(np.diff(self.centres, axis=0), axis=1).sum())


def turned_alike(curves: np.ndarray) -> np.ndarray:
    """Which curves (fibers, nodes, 3) to reverse, so that they form the tightest tube.

    The search starts once from the curves' common direction. That splits a wide fan, whose streamlines head opposite
    ways, so it also starts from the end of each that is nearer to the middle of all.
    """
    odd = (curves - curves[:, ::-1]).reshape(len(curves), -1)
    ends = curves[:, [0, -1]]
    gaps = np.linalg.norm(ends - np.median(ends.reshape(-1, 3), axis=0), axis=2)
    found = []
    for flipped in (odd @ np.linalg.eigh(odd.T @ odd)[1][:, -1] < 0, gaps[:, 1] < gaps[:, 0]):
        for _ in range(_ROUNDS):
            tube = Tube.around(flip(curves, flipped))
            earlier, flipped = flipped, tube.opposed(curves)
            if np.array_equal(earlier, flipped):
                break
        found.append((tube.log_volume, flipped))
    return min(found, key=lambda one: one[0])[1]
