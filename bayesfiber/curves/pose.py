"""Bring the scans of one connection into one space."""

from collections.abc import Sequence

import numpy as np

from bayesfiber.core.errors import InputError
from bayesfiber.core.geometry import resample
from bayesfiber.core.progress import stage
from bayesfiber.core.subsets import spread
from bayesfiber.core.tractogram import Tractogram

METHODS = ("none", "centre", "rigid")
NODES, FIBERS = 16, 100
# With fewer fibers than this a scan has no shape of its own to turn by, and is only centred.
LEAST_TO_TURN = 5


def register_scans(scans: Sequence[Tractogram], method: str) -> list[Tractogram]:
    """Move each scan onto the largest: by its mean position, or by DIPY's rigid streamline registration."""
    if method not in METHODS:
        raise InputError(f"There is no registration {method!r}. Choose one of {', '.join(METHODS)}.")
    if method == "none" or not any(map(len, scans)):
        return list(scans)
    target = resample(max(scans, key=len), NODES)
    moved = []
    with stage("Registering the scans", len(scans)) as advance:
        for scan in scans:
            moved.append(scan.transformed(_motion(target, resample(scan, NODES), method)) if len(scan) else scan)
            advance(1)
    return moved


def _motion(target: np.ndarray, curves: np.ndarray, method: str) -> np.ndarray:
    motion = np.eye(4)
    motion[:3, 3] = target.mean(axis=(0, 1)) - curves.mean(axis=(0, 1))
    if method == "centre" or len(curves) < LEAST_TO_TURN:
        return motion
    from dipy.align.streamlinear import StreamlineLinearRegistration

    fixed, moving = list(spread(target, FIBERS)), list(spread(curves, FIBERS) + motion[:3, 3])
    return StreamlineLinearRegistration(x0="rigid", num_threads=1).optimize(fixed, moving).matrix @ motion
