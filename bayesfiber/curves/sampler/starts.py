"""Starting partitions that lie far apart, so that chains which agree have shown something."""

import numpy as np
from numpy.random import Generator
from scipy.spatial.distance import cdist


def dispersed_sizes(chains: int, most: int) -> np.ndarray:
    """How many clusters each chain starts with: from one to ``most``."""
    return np.linspace(1, max(most, 1), chains).round().astype(int)


def random_cells(points: np.ndarray, cells: int, rng: Generator) -> np.ndarray:
    """Labels by the nearest of some random points."""
    if len(points) == 0:
        return np.zeros(0, np.int64)
    return cdist(points, points[rng.choice(len(points), min(cells, len(points)), replace=False)]).argmin(axis=1)


def random_groups(items: int, groups: int, rng: Generator) -> np.ndarray:
    """Labels that pay no heed to the data."""
    return rng.permutation(items) % groups
