"""A cohort of small made-up brains, each in a space of its own, with bundles whose streamlines are labelled."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.spatial.transform import Rotation

from bayesfiber.core.image import Parcellation
from bayesfiber.core.tractogram import Tractogram

_REGIONS, _VOXEL_MM, _SIDE = 24, 3.0, 56
_RADII_MM = np.array([55.0, 66.0, 50.0])
# The regions that each bundle joins, and how far its middle is drawn toward the centre.
_BUNDLES = {
    "arch": (1, 11, 0.45),
    "deep arch": (1, 11, 0.8),
    "fan": (2, 20, 0.6),
    "hook": (12, 17, 0.55),
    "bridge": (7, 13, 0.7),
    "stem": (3, 22, 0.9),
}


@dataclass(frozen=True, eq=False)
class LabelledScan:
    """One scan, with each streamline's true bundle."""

    subject: int
    tracts: Tractogram
    parcellation: Parcellation
    labels: np.ndarray


def labelled_cohort(
    rng: Generator, subjects: int = 4, scans: int = 1, streamlines: int = 60, variation_mm: float = 3.0
) -> list[LabelledScan]:
    """Each subject's bundles stray from the common plan by ``variation_mm``; each scan is turned and shifted anew.

    ``streamlines`` is the number in each of the six bundles.
    """
    cohort = []
    for subject in range(subjects):
        courses = _plan() + rng.normal(0, variation_mm, (len(_BUNDLES), 3, 3))
        for scan in range(scans):
            motion = np.eye(4)
            motion[:3, :3], motion[:3, 3] = (
                Rotation.from_rotvec(rng.normal(0, 0.15, 3)).as_matrix(),
                rng.normal(0, 10, 3),
            )
            lines = [_streamline(course, rng) for course in courses for _ in range(streamlines)]
            tracts = Tractogram.from_streamlines(lines, f"simulated subject {subject + 1}, scan {scan + 1}")
            labels = np.repeat(list(_BUNDLES), streamlines)
            cohort.append(LabelledScan(subject, tracts.transformed(motion), _parcellation(motion), labels))
    return cohort


def _directions() -> np.ndarray:
    """The regions' centres on the unit sphere, in a Fibonacci spiral."""
    height, angle = 1 - (2 * np.arange(_REGIONS) + 1) / _REGIONS, np.pi * (3 - np.sqrt(5)) * np.arange(_REGIONS)
    return np.column_stack([np.sqrt(1 - height**2) * np.cos(angle), np.sqrt(1 - height**2) * np.sin(angle), height])


def _plan() -> np.ndarray:
    """Each bundle's start, middle and end, (bundles, 3, 3)."""
    directions, courses = _directions(), []
    for start, end, depth in _BUNDLES.values():
        between = directions[start] + directions[end]
        courses.append(
            [0.9 * directions[start], (1 - depth) * between / np.linalg.norm(between), 0.9 * directions[end]]
        )
    return np.array(courses) * _RADII_MM


def _streamline(course: np.ndarray, rng: Generator) -> np.ndarray:
    """A parabola through three points about the course, which spread more at the ends, in either direction."""
    start, middle, end = course + rng.normal(0, [[5.0], [2.5], [5.0]], (3, 3))
    along = np.linspace(-1, 1, 40)[:: rng.choice([-1, 1]), None]
    return middle + along * (end - start) / 2 + along**2 * ((start + end) / 2 - middle)


def _parcellation(motion: np.ndarray) -> Parcellation:
    """A shell, divided by the nearest centre."""
    affine = np.diag([_VOXEL_MM, _VOXEL_MM, _VOXEL_MM, 1.0])
    affine[:3, 3] = -_VOXEL_MM * (_SIDE - 1) / 2
    unit = (np.indices((_SIDE,) * 3).reshape(3, -1).T * _VOXEL_MM + affine[:3, 3]) / _RADII_MM
    radius = np.linalg.norm(unit, axis=1)
    labels = np.where((radius > 0.82) & (radius < 1), (unit @ _directions().T).argmax(axis=1) + 1, 0)
    names = {label: f"patch_{label}" for label in range(1, _REGIONS + 1)}
    return Parcellation.from_labels(labels.reshape((_SIDE,) * 3), motion @ affine, names)
