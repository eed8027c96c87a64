"""The distinct fibers of a tractogram, in an order that does not depend on the file's."""

from typing import NamedTuple

import numpy as np

from bayesfiber.core.geometry import fingerprints, resample
from bayesfiber.core.tractogram import Tractogram


class Distinct(NamedTuple):
    """``first`` holds the position of each distinct fiber; streamline ``i`` repeats fiber ``fiber_of[i]``."""

    first: np.ndarray
    fiber_of: np.ndarray


def find_distinct(tracts: Tractogram) -> Distinct:
    """Sort by radius of gyration, which neither direction nor rigid motion changes.

    Evenly spaced fibers of this order are then a sample that is stratified by size.
    """
    _, first, fiber_of = np.unique(fingerprints(tracts), return_index=True, return_inverse=True)
    radius = np.sqrt(resample(tracts, 12).var(axis=1).sum(axis=1))
    order = np.argsort(radius[first].round(8), kind="stable")
    return Distinct(first[order], np.argsort(order)[fiber_of])
