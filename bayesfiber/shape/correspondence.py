"""Put matching nodes on the streamlines of a bundle, running the same way in every subject."""

import numpy as np
from scipy.linalg import orthogonal_procrustes

from bayesfiber.core.errors import InputError
from bayesfiber.core.geometry import resample
from bayesfiber.core.notes import note
from bayesfiber.core.parallel import blocks, map_threads
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.shape.alignment import flip
from bayesfiber.shape.warping import apply_warps, find_warps

_FINE_NODES = 100
_CLOSE_CALL = 0.8


def matching_nodes(
    bundle: Tractogram, nodes: int, correspondence: str = "arc", like: np.ndarray | None = None, jobs: int | None = None
) -> np.ndarray:
    """Each streamline at ``nodes`` matching points, (streamlines, nodes, 3).

    Parameters
    ----------
    correspondence : {"arc", "elastic"}
        Equal steps of each streamline's length, or the places whose direction best matches the bundle's core.
    like : (points, 3), optional
        The core of this bundle in another subject, whose direction and elastic nodes are taken. Without it the
        bundle runs left to right, back to front or upwards, along the axis on which its ends lie furthest apart.
    """
    if correspondence not in ("arc", "elastic"):
        raise InputError(f"There is no correspondence {correspondence!r}. Choose arc or elastic.")
    if not len(bundle):
        return np.empty((0, nodes, 3))
    curves = resample(bundle, _FINE_NODES)
    flipped = _against_the_rest(curves)
    core = flip(curves, flipped).mean(axis=0)
    like = None if like is None else _evenly(like)
    flipped ^= _runs_backwards(core) if like is None else _opposes(core, like, bundle.name)
    if correspondence == "arc":
        return flip(resample(bundle, nodes), flipped)
    curves = flip(curves, flipped)
    core = _evenly(curves.mean(axis=0))
    # The plain mean blurs bends that lie at different lengths; the mean after one alignment keeps them.
    template = (
        _evenly(apply_warps(curves, _warps(core, curves, jobs)).mean(axis=0)) if like is None else _onto(core, like)
    )
    steps = np.broadcast_to(np.linspace(0, 1, nodes), (len(curves), nodes))
    return apply_warps(curves, apply_warps(_warps(template, curves, jobs)[..., None], steps)[..., 0])


def _against_the_rest(curves: np.ndarray) -> np.ndarray:
    """Reversal negates a curve's odd part, so the leading axis of those parts splits the two directions."""
    odd = _odd_part(curves[:, :: (_FINE_NODES - 1) // 9])
    axis = np.linalg.eigh(odd.T @ odd)[1][:, -1]
    return odd @ axis < 0


def _odd_part(curves: np.ndarray) -> np.ndarray:
    return (curves - curves[:, ::-1]).reshape(len(curves), -1)


def lies_diagonally(core: np.ndarray) -> bool:
    """Whether a slight turn of this curve would reverse the direction that the axes give it."""
    chord = core[-1] - core[0]
    return bool(min(chord.max(), -chord.min()) > _CLOSE_CALL * np.abs(chord).max())


def _runs_backwards(core: np.ndarray) -> bool:
    chord = core[-1] - core[0]
    return bool(chord[np.abs(chord).argmax()] < 0)


def _opposes(core: np.ndarray, like: np.ndarray, name: str) -> bool:
    ours, theirs = _odd_part(np.stack([core, like]))
    if abs(ours @ theirs) < 0.5 * np.linalg.norm(ours) * np.linalg.norm(theirs):
        note(f"{name} lies unlike its namesake in --like, so its direction is in doubt. Check both bundles.")
    return bool(ours @ theirs < 0)


def _evenly(curve: np.ndarray) -> np.ndarray:
    return resample(Tractogram.from_streamlines([curve]), _FINE_NODES)[0]


def _onto(core: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Turn ``like`` to lie as ``core`` does. Only directions matter to the warps, so a mirror image does no harm."""
    centred = like - like.mean(axis=0)
    return centred @ orthogonal_procrustes(centred, core - core.mean(axis=0))[0]


def _warps(template: np.ndarray, curves: np.ndarray, jobs: int | None) -> np.ndarray:
    return np.concatenate(map_threads(lambda part: find_warps(template, curves[part]), blocks(len(curves), 256), jobs))
