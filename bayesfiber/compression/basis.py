"""Templates and principal components for compression, one set for each connection or cluster (Zhang et al. 2018)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from bayesfiber.compression.sine_series import REVERSAL, SHAPE_ROWS, leading_rows
from bayesfiber.connectome.quickbundles import NODES, ConnectionClusters, by_connection
from bayesfiber.core.geometry import resample
from bayesfiber.core.parallel import blocks
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.shape.rotation import fit_rotations

SHAPE_SIZE = 3 * SHAPE_ROWS
MOST_GROUPS, MOST_COMPONENTS = 4096, 12
TEMPLATE_STEP_MM = 0.25
TURN_STEP = 0.25  # Radians. The components take up what so coarse a rotation leaves.

_CLUSTER_MM, _MOST_CLUSTERS = 20.0, 400
# A template costs about 40 bytes and a component 25; these many members pay for them.
_LEAST_MEMBERS, _MEMBERS_A_COMPONENT = 16, 25
_MIRROR_SCALE = 32


@dataclass(frozen=True, eq=False)
class Basis:
    """Whole numbers only, so that every machine decodes with the same basis.

    Attributes
    ----------
    names : tuple of str
        Each group's connection; empty for a cluster. Group 0 has a zero template and no components.
    templates : (groups, 1 + SHAPE_ROWS, 3) int
        Mean rows of the sine series, in steps of ``TEMPLATE_STEP_MM``, with midpoints from the tractogram's centre.
    mirrors : (groups, MOST_COMPONENTS, SHAPE_SIZE) int
        Householder vectors, zero where unused. Their product is orthogonal however they were rounded, and its first
        columns are the principal components, so the other columns can code whatever those miss.
    """

    names: tuple[str, ...]
    templates: np.ndarray
    mirrors: np.ndarray

    def flattened(self) -> tuple[np.ndarray, np.ndarray]:
        """The two arrays for storage, with like numbers side by side."""
        return self.templates.transpose(1, 2, 0).ravel(), self.mirrors.transpose(1, 0, 2).ravel()

    @classmethod
    def from_flat(cls, names: Sequence[str], templates: np.ndarray, mirrors: np.ndarray) -> "Basis":
        """Undo `flattened`; ValueError if the sizes disagree."""
        if not 0 < len(names) <= MOST_GROUPS:
            raise ValueError("an impossible number of templates")
        templates = np.ascontiguousarray(templates.reshape(1 + SHAPE_ROWS, 3, len(names)).transpose(2, 0, 1))
        mirrors = mirrors.reshape(MOST_COMPONENTS, len(names), SHAPE_SIZE).transpose(1, 0, 2)
        return cls(tuple(map(str, names)), templates, mirrors)

    @cached_property
    def templates_mm(self) -> np.ndarray:
        """The templates as lengths."""
        return self.templates * TEMPLATE_STEP_MM

    @cached_property
    def axes(self) -> np.ndarray:
        """(groups, SHAPE_SIZE, SHAPE_SIZE): orthonormal rows, the principal components first."""
        axes = np.tile(np.eye(SHAPE_SIZE), (len(self.names), 1, 1))
        for mirror in self.mirrors.astype(float).transpose(1, 0, 2)[:, :, :, None]:
            size = np.maximum((mirror**2).sum(axis=1, keepdims=True), 1)
            axes -= 2 / size * mirror @ (mirror.transpose(0, 2, 1) @ axes)
        return axes


@dataclass(frozen=True, eq=False)
class Placement:
    """Each streamline's ``group``, whether it is ``flipped``, and its ``turn`` (n, 3) in steps of ``TURN_STEP``."""

    group: np.ndarray
    flipped: np.ndarray
    turn: np.ndarray

    @property
    def rotations(self) -> np.ndarray:
        """(n, 3, 3), from the world to the template."""
        return Rotation.from_rotvec(self.turn * TURN_STEP).as_matrix() if len(self.turn) else np.zeros((0, 3, 3))


def centred_rows(tracts: Tractogram, centre_mm: np.ndarray) -> np.ndarray:
    """The leading rows, with midpoints measured from ``centre_mm``."""
    rows = leading_rows(tracts)
    rows[:, 0] -= centre_mm
    return rows


def place(rows: np.ndarray, templates: np.ndarray, known: np.ndarray) -> Placement:
    """Align each streamline to its ``known`` group or, where that is -1, to the nearest template."""
    group, flipped = _nearest(rows, templates, known)
    turn = np.zeros((len(rows), 3), np.int64)
    shapes = _flip(rows, flipped)[:, 1:]
    for at, members in by_connection(group):
        if at > 0:
            rotations = Rotation.from_matrix(fit_rotations(templates[at, 1:], shapes[members]).rotation)
            turn[members] = np.rint(rotations.as_rotvec() / TURN_STEP)
    return Placement(group, flipped, turn)


def learn_basis(sample: Tractogram, centre_mm: np.ndarray, connections: Sequence[str]) -> Basis:
    """Learn from a sample: for each of its ``connections`` ("" for none), and for clusters of the others."""
    rows = centred_rows(sample, centre_mm)
    labels, known = np.unique(np.array(connections, str), return_inverse=True)
    named = [members for at, members in _large(known, MOST_GROUPS - _MOST_CLUSTERS - 1) if labels[at]]
    names = ["", *(str(labels[known[members[0]]]) for members in named)]
    known = np.full(len(rows), -1)
    for at, members in enumerate(named, start=1):
        known[members] = at
    rest = np.flatnonzero(known < 0)
    clusters = ConnectionClusters(_CLUSTER_MM).add(resample(sample, NODES)[rest], np.zeros(len(rest), np.int64))
    groups = named + [rest[members] for _, members in _large(clusters, _MOST_CLUSTERS)]
    names += [""] * (len(groups) - len(named))

    # Each template starts as one member and moves to the mean, as in k-means.
    templates = np.stack([np.zeros((1 + SHAPE_ROWS, 3)), *(rows[members[len(members) // 2]] for members in groups)])
    for _ in range(4):
        group, flipped = _nearest(rows, templates, known)
        for at, members in by_connection(group):
            templates[at] = _flip(rows[members], flipped[members]).mean(axis=0) * (at > 0)
    placement = place(rows, templates, known)
    aligned = _flip(rows, placement.flipped)
    aligned[:, 1:] = aligned[:, 1:] @ placement.rotations.transpose(0, 2, 1)
    mirrors = np.zeros((len(templates), MOST_COMPONENTS, SHAPE_SIZE), np.int64)
    for at, members in by_connection(placement.group):
        if at > 0:
            templates[at] = aligned[members].mean(axis=0)
            mirrors[at] = _principal_mirrors((aligned[members] - templates[at])[:, 1:].reshape(len(members), -1))
    return Basis(tuple(names), np.rint(templates / TEMPLATE_STEP_MM).astype(np.int64), mirrors)


def _large(labels: np.ndarray, most: int) -> list[tuple[int, np.ndarray]]:
    groups = sorted(by_connection(labels), key=lambda group: -len(group[1]))
    return [group for group in groups[:most] if len(group[1]) >= _LEAST_MEMBERS]


def _flip(rows: np.ndarray, flipped: np.ndarray) -> np.ndarray:
    return np.where(flipped[:, None, None], rows * REVERSAL, rows)


def _nearest(rows: np.ndarray, templates: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    group = known.copy()
    both = np.concatenate([templates, templates * REVERSAL]).reshape(2 * len(templates), -1).astype(np.float32)
    free = np.flatnonzero(known < 0)
    for block in blocks(len(free), 1024):
        flat = rows[free[block]].reshape(-1, both.shape[1]).astype(np.float32)
        group[free[block]] = (flat @ both.T - (both**2).sum(axis=1) / 2).argmax(axis=1) % len(templates)
    return group, np.sum((rows * templates[group])[:, 1::2], axis=(1, 2)) < 0


def _principal_mirrors(residuals: np.ndarray) -> np.ndarray:
    mirrors = np.zeros((MOST_COMPONENTS, SHAPE_SIZE))
    count = min(len(residuals) // _MEMBERS_A_COMPONENT, MOST_COMPONENTS)
    if count:
        components = np.linalg.eigh(residuals.T @ residuals)[1][:, : -count - 1 : -1]
        mirrors[:count] = np.triu(np.linalg.qr(components, mode="raw")[0], 1) + np.eye(count, SHAPE_SIZE)
    return np.rint(_MIRROR_SCALE * mirrors)
