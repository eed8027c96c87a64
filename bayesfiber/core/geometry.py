"""Lengths, resampling and repeats of streamlines."""

import hashlib
import math

import numpy as np

from bayesfiber.core.kernel import inline_kernel, kernel
from bayesfiber.core.tractogram import Tractogram


def lengths_mm(tracts: Tractogram) -> np.ndarray:
    """Arc length of each streamline."""
    return _lengths(tracts.points, tracts.offsets)


def resample(tracts: Tractogram, nodes: int) -> np.ndarray:
    """Each streamline at ``nodes`` equal steps of arc length, (streamlines, nodes, 3) float64."""
    return _resample(tracts.points, tracts.offsets, nodes)


def fingerprints(tracts: Tractogram) -> np.ndarray:
    """A 16-byte digest of each streamline that ignores its direction.

    Equal digests mark exact repeats, and sorting by digest gives an order that does not depend on the file's.
    """
    digests = np.empty(len(tracts), "S16")
    for position, line in enumerate(tracts):
        line = line + np.float32(0)  # Turns -0.0 into 0.0.
        digests[position] = hashlib.blake2b(min(line.tobytes(), line[::-1].tobytes()), digest_size=16).digest()
    return digests


@inline_kernel
def segment_length(points: np.ndarray, start: int) -> float:
    """Distance from ``points[start]`` to the next point."""
    total = 0.0
    for axis in range(3):
        total += (np.float64(points[start + 1, axis]) - np.float64(points[start, axis])) ** 2
    return math.sqrt(total)


@kernel
def _lengths(points: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    lengths = np.zeros(len(offsets) - 1)
    for line in range(len(lengths)):
        for start in range(offsets[line], offsets[line + 1] - 1):
            lengths[line] += segment_length(points, start)
    return lengths


@kernel
def _resample(points: np.ndarray, offsets: np.ndarray, nodes: int) -> np.ndarray:
    lengths = _lengths(points, offsets)
    curves = np.empty((len(lengths), nodes, 3))
    for line in range(len(lengths)):
        start, last = offsets[line], offsets[line + 1] - 2
        passed, step = 0.0, segment_length(points, start)
        for node in range(nodes):
            target = lengths[line] * node / (nodes - 1)
            while passed + step < target and start < last:
                passed += step
                start += 1
                step = segment_length(points, start)
            share = min((target - passed) / step, 1.0) if step > 0 else 0.0
            for axis in range(3):
                curves[line, node, axis] = (1 - share) * points[start, axis] + share * points[start + 1, axis]
    return curves
