"""Profiles as sums of cosine waves. A tract of m nodes has m waves, so waves and nodes share ``offsets``."""

import numpy as np
from scipy.fft import dct, idct

# The first wave of each band. Errors of one band share their tails and their spread in each group.
BAND_STARTS = np.array([0, 1, 3, 7, 15, 31])


def cosine_waves(size: int) -> np.ndarray:
    """The orthonormal basis (nodes, waves) of the discrete cosine transform; wave k has k half periods."""
    return dct(np.eye(size), norm="ortho")


def to_waves(values: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """From nodes to waves, along the last axis."""
    tracts = np.split(np.asarray(values, float), offsets[1:-1], -1)
    return np.concatenate([dct(part, norm="ortho") for part in tracts], -1)


def to_nodes(waves: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """From waves to nodes, along the last axis."""
    tracts = np.split(np.asarray(waves, float), offsets[1:-1], -1)
    return np.concatenate([idct(part, norm="ortho") for part in tracts], -1)


def interpolated(values: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Gaps bridged by straight lines, and 0 where a whole profile is missing."""
    filled = values.copy()
    for part in np.split(filled, offsets[1:-1], axis=1):
        for scan in np.flatnonzero(np.isnan(part).any(axis=1)):
            known = np.flatnonzero(np.isfinite(part[scan]))
            part[scan] = np.interp(np.arange(part.shape[1]), known, part[scan, known]) if len(known) else 0
    return filled
