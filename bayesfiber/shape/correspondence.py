"""Put matching nodes on the streamlines of a bundle, running the same way in every subject."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import orthogonal_procrustes

from bayesfiber.core.errors import InputError
from bayesfiber.core.geometry import resample
from bayesfiber.core.notes import note
from bayesfiber.core.parallel import blocks, map_threads
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.shape.alignment import flip
from bayesfiber.shape.tube import TUBE_NODES, Tube, turned_alike
from bayesfiber.shape.warping import apply_warps, find_warps

_FINE_NODES = 100
_CLOSE_CALL = 0.8


@dataclass(frozen=True, eq=False)
class Course:
    """The way that a bundle runs, learned from some of its streamlines and then applied to any number.

    ``tube`` tells each streamline's direction, ``core`` (100, 3) is the mean curve, and ``template`` is the curve that
    elastic nodes match, if they are wanted.
    """

    tube: Tube
    core: np.ndarray
    template: np.ndarray | None = None

    @classmethod
    def of(cls, bundle: Tractogram, like: np.ndarray | None = None, midline_mm: float = 0.0) -> "Course":
        """With the direction of ``like``, which is this bundle's core (points, 3) in another subject.

        Without it a fan starts at its narrow end. Any other bundle runs upwards, back to front, or outwards from the
        midline, along the axis on which its ends lie furthest apart; one that crosses the midline, left to right.
        """
        curves = resample(bundle, TUBE_NODES)
        flipped = turned_alike(curves)
        course = cls(Tube.around(flip(curves, flipped)), flip(resample(bundle, _FINE_NODES), flipped).mean(axis=0))
        if like is not None:
            backwards = _opposes(course.core, _evenly(like), bundle.name)
        else:
            backwards = course.tube.narrows if course.tube.is_fan else _runs_backwards(course.core, midline_mm)
        return course.reversed() if backwards else course

    def reversed(self) -> "Course":
        """The same, from the other end."""
        return Course(self.tube.reversed(), self.core[::-1], None if self.template is None else self.template[::-1])

    def elastic(self, bundle: Tractogram, like: np.ndarray | None = None, jobs: int | None = None) -> "Course":
        """The same, with nodes at the places whose direction best matches the core's, or that of ``like``."""
        core = _evenly(self.core)
        if like is not None:
            return replace(self, template=_onto(core, _evenly(like)))
        # The plain mean blurs bends that lie at different lengths; the mean after one alignment keeps them.
        curves = self.nodes(bundle, _FINE_NODES)
        return replace(self, template=_evenly(apply_warps(curves, _warps(core, curves, jobs)).mean(axis=0)))

    def nodes(self, bundle: Tractogram, count: int, jobs: int | None = None) -> np.ndarray:
        """Each streamline at ``count`` matching points, (streamlines, count, 3)."""
        flipped = self.tube.opposed(resample(bundle, TUBE_NODES))
        if self.template is None:
            return flip(resample(bundle, count), flipped)
        curves = flip(resample(bundle, _FINE_NODES), flipped)
        steps = np.broadcast_to(np.linspace(0, 1, count), (len(curves), count))
        warps = _warps(np.ascontiguousarray(self.template), curves, jobs)
        return apply_warps(curves, apply_warps(warps[..., None], steps)[..., 0])


def matching_nodes(
    bundle: Tractogram, nodes: int, correspondence: str = "arc", like: np.ndarray | None = None, jobs: int | None = None
) -> np.ndarray:
    """Each streamline at ``nodes`` matching points, (streamlines, nodes, 3), by the bundle's own `Course`.

    ``correspondence`` is ``arc``, for equal steps of each streamline's length, or ``elastic``.
    """
    check_correspondence(correspondence)
    if not len(bundle):
        return np.empty((0, nodes, 3))
    course = Course.of(bundle, like)
    return (course if correspondence == "arc" else course.elastic(bundle, like, jobs)).nodes(bundle, nodes, jobs)


def check_correspondence(correspondence: str) -> None:
    """Refuse any but ``arc`` and ``elastic``."""
    if correspondence not in ("arc", "elastic"):
        raise InputError(f"There is no correspondence {correspondence!r}. Choose arc or elastic.")


def agreement(core: np.ndarray, other: np.ndarray) -> float:
    """From 1 for two curves of equal nodes that run alike, to -1 for opposed ones. Reversal negates the odd part."""
    ours, theirs = ((curve - curve[::-1]).ravel() for curve in (core, other))
    return float(ours @ theirs / (np.linalg.norm(ours) * np.linalg.norm(theirs) or 1))


def lies_diagonally(core: np.ndarray, midline_mm: float = 0.0) -> bool:
    """Whether a slight turn of this curve would reverse the direction that the axes give it."""
    chord = _outward_chord(core, midline_mm)
    return bool(min(chord.max(), -chord.min()) > _CLOSE_CALL * np.abs(chord).max())


def _outward_chord(core: np.ndarray, midline_mm: float) -> np.ndarray:
    """From end to end, with x mirrored for a curve that lies on the left, so that both sides get one direction."""
    low, high = np.sort(core[[0, -1], 0] - midline_mm)
    return (core[-1] - core[0]) * [-1 if high < -low / 3 else 1, 1, 1]


def _runs_backwards(core: np.ndarray, midline_mm: float) -> bool:
    chord = _outward_chord(core, midline_mm)
    return bool(chord[np.abs(chord).argmax()] < 0)


def _opposes(core: np.ndarray, like: np.ndarray, name: str) -> bool:
    if abs(alike := agreement(core, like)) < 0.5:
        note(f"{name} lies unlike its namesake in --like, so its direction is in doubt. Check both bundles.")
    return alike < 0


def _evenly(curve: np.ndarray) -> np.ndarray:
    return resample(Tractogram.from_streamlines([curve]), _FINE_NODES)[0]


def _onto(core: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Turn ``like`` to lie as ``core`` does. Only directions matter to the warps, so a mirror image does no harm."""
    centred = like - like.mean(axis=0)
    return centred @ orthogonal_procrustes(centred, core - core.mean(axis=0))[0]


def _warps(template: np.ndarray, curves: np.ndarray, jobs: int | None) -> np.ndarray:
    return np.concatenate(map_threads(lambda part: find_warps(template, curves[part]), blocks(len(curves), 256), jobs))
