"""Turn centred curves onto a template, in the direction that fits it better."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

# Two directions tie when their correlations with the template differ by less than this.
TIE = 5e-4
# The spin is halved where the curves' bend is about the square root of this, relative to their length.
HALF_SPIN = 0.0025


class RigidFit(NamedTuple):
    """``rotation @ point`` lies on the template, after reversing the curves marked ``flipped``.

    ``firmness`` (0 to 1) says how well the spin about the curve's own long ``axis`` is defined.
    """

    rotation: np.ndarray  # (curves, 3, 3)
    flipped: np.ndarray
    axis: np.ndarray  # (curves, 3)
    firmness: np.ndarray
    correlation: np.ndarray


def fit_rigidly(template: np.ndarray, curves: np.ndarray) -> RigidFit:
    """Try both directions of each centred curve (curves, nodes, 3); near-ties go to the smaller rotation."""
    forward, backward = fit_rotations(template, curves), fit_rotations(template, curves[:, ::-1])
    gain = backward.correlation - forward.correlation
    turns_less = np.trace(backward.rotation - forward.rotation, axis1=1, axis2=2) > 0
    flipped = np.where(np.abs(gain) < TIE, turns_less, gain > 0)
    for kept, other in zip(forward, backward, strict=True):
        kept[flipped] = other[flipped]
    return forward._replace(flipped=flipped)


def fit_rotations(template: np.ndarray, curves: np.ndarray) -> RigidFit:
    """The least-squares rotation of each centred curve as it runs (Kabsch 1976)."""
    cross = template.T @ curves
    # Where a curve is exactly straight any spin fits; this nudge picks the least one, not rounding's choice.
    cross += 1e-9 * np.linalg.norm(cross, axis=(1, 2), keepdims=True) * np.eye(3)
    left, singular, right = np.linalg.svd(cross)
    # A reflection would turn a left bundle into a right one.
    sign = np.sign(np.linalg.det(left) * np.linalg.det(right))
    left[:, :, 2] *= sign[:, None]
    singular[:, 2] *= sign
    bend = singular[:, 1:].sum(axis=1) / np.maximum(singular[:, 0], 1e-300)
    size = np.linalg.norm(template) * np.linalg.norm(curves, axis=(1, 2))
    correlation = singular.sum(axis=1) / np.maximum(size, 1e-300)
    return RigidFit(left @ right, np.zeros(len(curves), bool), right[:, 0], bend / (bend + HALF_SPIN), correlation)


def rotation_features(fit: RigidFit) -> np.ndarray:
    """The logarithm of each rotation, in radians, with the spin of nearly straight curves shrunk away."""
    rotation = Rotation.from_matrix(fit.rotation)
    quaternion = rotation.as_quat(canonical=True)
    spin = 2 * np.arctan2((quaternion[:, :3] * fit.axis).sum(axis=1), quaternion[:, 3])
    return (rotation * Rotation.from_rotvec(-((1 - fit.firmness) * spin)[:, None] * fit.axis)).as_rotvec()
