"""The curve that all others are aligned to."""

import numpy as np

from bayesfiber.shape.alignment import flip
from bayesfiber.shape.reference import karcher_mean
from bayesfiber.shape.rotation import fit_rigidly


def learn_template(curves: np.ndarray) -> np.ndarray:
    """The Karcher mean of a few curves (curves, nodes, 3): centred, of their mean length, lying as the most typical."""
    centred = curves - curves.mean(axis=1, keepdims=True)
    typical = int(np.argmax([fit_rigidly(curve, centred).correlation.sum().round(9) for curve in centred]))
    start = centred[typical]
    chord = start[-1] - start[0]
    if chord[np.abs(chord).argmax()] < 0:
        start = start[::-1]
    rigid = fit_rigidly(start, centred)
    turned = flip(centred, rigid.flipped) @ rigid.rotation.transpose(0, 2, 1)
    mean = karcher_mean(np.roll(turned, -typical, axis=0))
    if not np.isfinite(mean).all():
        # fdasrsf divides by the spread of the shapes, which is zero when they are all one.
        mean = start
    return (mean - mean.mean(axis=0)) * _length(curves).mean() / _length(mean)


def _length(curves: np.ndarray) -> np.ndarray:
    return np.linalg.norm(np.diff(curves, axis=-2), axis=-1).sum(axis=-1)
