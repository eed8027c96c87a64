"""A streamline's path as 18 numbers, and how the paths of real people stray from an atlas's."""

from typing import NamedTuple

import numpy as np

from bayesfiber.core.geometry import resample
from bayesfiber.core.tractogram import Tractogram

NODES, ORDERS = 21, 6
SIZE = 3 * ORDERS
ALONG = np.linspace(0, 1, NODES)


def _polynomials() -> np.ndarray:
    basis, triangle = np.linalg.qr(np.polynomial.legendre.legvander(2 * ALONG - 1, ORDERS - 1))
    return np.asarray(basis * np.sign(np.diag(triangle)) * np.sqrt(NODES))


# Orthogonal, with a mean square of 1, so that the distance of two paths is the root mean square distance in mm.
BASIS = _polynomials()
# Reversing a streamline negates its odd orders.
REVERSAL = (-1.0) ** np.arange(ORDERS)[:, None]


def paths_of(curves: np.ndarray) -> np.ndarray:
    """Polynomial coefficients (streamlines, ORDERS, 3) of curves (streamlines, NODES, 3). The first is the centroid."""
    return np.asarray((BASIS.T / NODES) @ curves)


def described(tracts: Tractogram) -> np.ndarray:
    """The paths of streamlines."""
    return paths_of(resample(tracts, NODES))


def curves_of(paths: np.ndarray) -> np.ndarray:
    """The smooth curves that paths stand for."""
    return np.asarray(BASIS @ paths)


def lengths_of(paths: np.ndarray) -> np.ndarray:
    """In mm. The jitter of probabilistic tracking adds nothing."""
    return np.asarray(np.linalg.norm(np.diff(curves_of(paths), axis=-2), axis=-1).sum(axis=-1))


def moved(paths: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """The paths of streamlines that a (4, 4) matrix has moved."""
    result = paths @ affine[:3, :3].T
    result[..., 0, :] += affine[:3, 3]
    return np.asarray(result)


class Variation(NamedTuple):
    """Standard deviations of the ways in which a person's streamline departs from a component's mean.

    The whole of it shifts, it bends over about 25 mm, each end flares out on its way to the cortex, each end stops
    early or late (in mm, and as a share of the length), and the tracker adds jitter.
    """

    shift_mm: float = 1.5
    bend_mm: float = 1.5
    flare_mm: float = 4.0
    slide_mm: float = 3.0
    slide_share: float = 0.06
    jitter_mm: float = 0.3

    def covariances(self, means: np.ndarray) -> np.ndarray:
        """About each of these paths, (paths, SIZE, SIZE)."""
        return np.asarray(np.tensordot(np.square(self), variation_terms(means), 1))


def variation_terms(means: np.ndarray) -> np.ndarray:
    """The covariance that a unit of each field of ``Variation`` gives, (fields, paths, SIZE, SIZE)."""
    length, project = lengths_of(means)[:, None, None], BASIS.T / NODES
    apart_mm = (ALONG[:, None] - ALONG) * length
    first = np.exp(-ALONG[:, None] * length / 12)
    flare = first * first.swapaxes(1, 2) * np.exp(-0.5 * (apart_mm / 20) ** 2)
    kernels = (np.ones_like(apart_mm), np.exp(-0.5 * (apart_mm / 25) ** 2), flare + flare[:, ::-1, ::-1])
    alike = [np.kron(project @ kernel @ project.T, np.eye(3)) for kernel in kernels]
    tangents = np.gradient(curves_of(means), axis=1)
    tangents /= np.maximum(np.linalg.norm(tangents, axis=2, keepdims=True), 1e-9)
    ends = [paths_of(tangents * share[:, None]).reshape(-1, SIZE) for share in (ALONG, 1 - ALONG)]
    slide = sum(end[:, :, None] * end[:, None, :] for end in ends)
    return np.stack([*alike, slide, slide * length**2, np.broadcast_to(np.eye(SIZE), alike[0].shape)])
