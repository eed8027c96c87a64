"""Split curves into translation, rotation, re-parameterisation and shape."""

from typing import NamedTuple

import numpy as np

from bayesfiber.core.errors import InputError
from bayesfiber.shape.reference import reference_warps
from bayesfiber.shape.rotation import RigidFit, fit_rigidly
from bayesfiber.shape.warping import apply_warps, find_warps

ALIGNERS = {"fast": find_warps, "fdasrsf": reference_warps}


class Alignment(NamedTuple):
    """``aligned`` (curves, nodes, 3) is each curve less its ``centroid``, flipped, rotated and warped, in mm."""

    aligned: np.ndarray
    centroid: np.ndarray
    rigid: RigidFit
    warps: np.ndarray


def align(template: np.ndarray, curves: np.ndarray, aligner: str = "fast") -> Alignment:
    """Align curves (curves, nodes, 3), evenly sampled by arc length, to a centred template. Scale stays in."""
    check_aligner(aligner)
    centroid = curves.mean(axis=1)
    centred = curves - centroid[:, None]
    rigid = fit_rigidly(template, centred)
    turned = flip(centred, rigid.flipped) @ rigid.rotation.transpose(0, 2, 1)
    warps = ALIGNERS[aligner](template, turned)
    return Alignment(apply_warps(turned, warps), centroid, rigid, warps)


def check_aligner(aligner: str) -> None:
    """Refuse an unknown name."""
    if aligner not in ALIGNERS:
        raise InputError(f"There is no aligner {aligner!r}. Choose {' or '.join(ALIGNERS)}.")


def flip(curves: np.ndarray, which: np.ndarray) -> np.ndarray:
    """The curves, with those marked running the other way."""
    return np.where(which[:, None, None], curves[:, ::-1], curves)
