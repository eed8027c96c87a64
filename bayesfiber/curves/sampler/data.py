"""Lay observations out for the sampler."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from bayesfiber.core.subsets import spread
from bayesfiber.curves.sampler.atoms import Family, make_family
from bayesfiber.curves.sampler.guide import make_guide
from bayesfiber.curves.sampler.state import Data


def make_data(
    scans: Sequence[np.ndarray],
    family: Family,
    gamma: np.ndarray,
    shared: bool = False,
    count_bounds: np.ndarray | None = None,
    count_family: Family | None = None,
) -> Data:
    """From each scan's points (fibers, features). With ``count_family``, counts are joined to the fibers."""
    separation = _separation(scans)
    if count_family is not None and count_bounds is not None:
        separation = separation / (separation.mean() + 1e-300) + 3 * (count_bounds[:, 1:] - count_bounds[:, 1]) ** 2
    return Data(
        np.array(np.concatenate(scans), float, order="C"),
        np.cumsum([0, *map(len, scans)]),
        family,
        shared,
        np.array(gamma, float),
        separation,
        make_guide(separation, shared),
        np.zeros((0, 2)) if count_bounds is None else np.array(count_bounds, float, order="C"),
        count_family or make_family([1], 1, 1, 1, 0),
        count_family is not None,
    )


def _separation(scans: Sequence[np.ndarray]) -> np.ndarray:
    """How much two scans differ in their mean distance to some landmark fibers."""
    landmarks = spread(np.concatenate(scans), 64)
    if len(scans) == 1 or len(landmarks) == 0:
        return np.zeros((len(scans), len(scans)))
    profiles = [cdist(points if len(points) else landmarks, landmarks).mean(axis=0) for points in scans]
    return cdist(profiles, profiles, "sqeuclidean")
