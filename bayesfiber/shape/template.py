"""The curve that all others are aligned to."""

import numpy as np

from bayesfiber.shape.alignment import flip
from bayesfiber.shape.reference import reference_mean
from bayesfiber.shape.rotation import fit_rigidly
from bayesfiber.shape.warping import apply_warps, find_warps

# The warps are on a grid, so the mean stops improving after a few rounds.
ROUNDS = 12


def learn_template(curves: np.ndarray, aligner: str = "fast") -> np.ndarray:
    """The Karcher mean of a few curves (curves, nodes, 3): centred, of their mean length, lying as the most typical."""
    centred = curves - curves.mean(axis=1, keepdims=True)
    typical = int(np.argmax([fit_rigidly(curve, centred).correlation.sum().round(9) for curve in centred]))
    start = centred[typical]
    chord = start[-1] - start[0]
    if chord[np.abs(chord).argmax()] < 0:
        start = start[::-1]
    rigid = fit_rigidly(start, centred)
    turned = flip(centred, rigid.flipped) @ rigid.rotation.transpose(0, 2, 1)
    mean = (reference_mean if aligner == "fdasrsf" else karcher_mean)(np.roll(turned, -typical, axis=0))
    if not np.isfinite(mean).all():
        # fdasrsf divides by the spread of the shapes, which is zero when they are all one.
        mean = start
    return (mean - mean.mean(axis=0)) * _length(curves).mean() / _length(mean)


def karcher_mean(curves: np.ndarray) -> np.ndarray:
    """The elastic mean (nodes, 3), of unit length, of curves that are already turned alike; starts at the first.

    Square-root velocities of unit length lie on a sphere. Each round warps the curves onto the mean, and then moves
    the mean along their average direction on that sphere (Srivastava et al. 2011).
    """
    mean = _root_velocity(curves[:1])[0]
    for _ in range(ROUNDS):
        roots = _root_velocity(apply_warps(curves, find_warps(_integrated(mean), curves)))
        cosine = np.clip((roots * mean).sum(axis=(1, 2), keepdims=True), -1, 1)
        step = ((roots - cosine * mean) / np.sinc(np.arccos(cosine) / np.pi)).mean(axis=0)
        angle = np.linalg.norm(step)
        mean = np.cos(angle) * mean + np.sinc(angle / np.pi) * step
    return _integrated(mean)


def _root_velocity(curves: np.ndarray) -> np.ndarray:
    steps = np.diff(curves, axis=1)
    roots = steps / np.sqrt(np.linalg.norm(steps, axis=2, keepdims=True) + 1e-12)
    return roots / np.linalg.norm(roots, axis=(1, 2), keepdims=True)


def _integrated(root: np.ndarray) -> np.ndarray:
    return np.vstack([np.zeros(3), root * np.linalg.norm(root, axis=1, keepdims=True)]).cumsum(axis=0)


def _length(curves: np.ndarray) -> np.ndarray:
    return np.linalg.norm(np.diff(curves, axis=-2), axis=-1).sum(axis=-1)
