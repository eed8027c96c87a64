"""Sum each scan up as the mean over its fibers of their course, and of their membership of sub-bundles."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, null_space

from bayesfiber.core.subsets import spread
from bayesfiber.curves.dictionary import Dictionary, squared_distances
from bayesfiber.curves.pose import match_mean_curves, moved

TILES = 6
# Two tiles with no gap lie under 3.5 of their SDs apart, which is the figure for the halves of an even spread.
GAP_SDS = 4.5


@dataclass(frozen=True, eq=False)
class Scores:
    """Scores of shape, in mm of root-mean-square displacement, and then scores of mix, in shares.

    Attributes
    ----------
    values : (scans, scores)
    fibers : (scans,)
    spread : (scores, scores)
        The covariance of single fibers' scores within a scan.
    shape_loading : (scores, nodes, 3)
        How far each score moves each node of ``course``.
    mix_loading : (scores, tiles)
        How far each score changes the share of each tile of ``dictionary``.
    course : (nodes, 3)
        The mean curve.
    part : (tiles,)
        Tiles that no gap divides are one part. A change in the shares of parts changes no score of shape.
    shares : (scans, tiles)
    volumes_mm3 : (scans,)
    """

    values: np.ndarray
    fibers: np.ndarray
    spread: np.ndarray
    shape_loading: np.ndarray
    mix_loading: np.ndarray
    course: np.ndarray
    dictionary: Dictionary
    part: np.ndarray
    shares: np.ndarray
    volumes_mm3: np.ndarray

    @classmethod
    def of(cls, scans: Sequence[np.ndarray], registration: str) -> "Scores":
        """From the registered curves (fibers, nodes, 3) of scans that are not empty."""
        dictionary = Dictionary.learn(scans, TILES)
        oriented, memberships = zip(*map(dictionary.assign, scans), strict=True)
        tiles = [one.argmax(axis=1) for one in memberships]
        part = _find_parts(dictionary, oriented, tiles)
        weight = np.eye(part.max() + 1)[part].T * dictionary.share
        centres = np.tensordot(weight / weight.sum(axis=1, keepdims=True), dictionary.curves, 1)
        offsets = centres - np.tensordot(dictionary.share, dictionary.curves, 1)
        means, scatter, volumes = [], 0.0, []
        for curves, tile, membership in zip(oriented, tiles, memberships, strict=True):
            unmixed = curves - offsets[part[tile]]
            each = np.hstack([unmixed.reshape(len(curves), -1), membership])
            means.append(unmixed.mean(axis=0))
            scatter = scatter + (each - each.mean(axis=0)).T @ (each - each.mean(axis=0))
            volumes.append(sum(tube_volume_mm3(curves[part[tile] == one]) for one in range(len(centres))))
        matched = np.array(list(map(moved, means, match_mean_curves(np.array(means), registration))))
        course, shares = matched.mean(axis=0), np.array([one.mean(axis=0) for one in memberships])
        bends, mixes = _free_of_pose(course, registration), null_space(np.ones((1, len(part))))
        basis, fibers = block_diag(bends / np.sqrt(len(course)), mixes), np.array(list(map(len, scans)))
        loading = block_diag(bends * np.sqrt(len(course)), mixes).T
        raw = np.hstack([matched.reshape(len(scans), -1), shares])
        return cls(
            (raw - raw.mean(axis=0)) @ basis,
            fibers,
            basis.T @ scatter @ basis / max(fibers.sum() - len(scans), 1),
            loading[:, : course.size].reshape(-1, *course.shape),
            loading[:, course.size :],
            course,
            dictionary,
            part,
            shares,
            np.array(volumes),
        )

    @property
    def is_shape(self) -> np.ndarray:
        """For each score."""
        return np.arange(self.values.shape[1]) < self.values.shape[1] - (len(self.part) - 1)

    @property
    def names(self) -> list[str]:
        shapes = int(self.is_shape.sum())
        return [f"shape_{at + 1}" for at in range(shapes)] + [f"mix_{at}" for at in range(1, len(self.part))]

    def turned(self, residuals: np.ndarray) -> "Scores":
        """The same, along the principal axes of ``residuals`` (scans, scores), largest first within each kind."""
        # Few scans leave most axes open; the spread of single fibers settles those.
        covariance = residuals.T @ residuals + 1e-6 * self.spread
        kinds = (covariance[np.ix_(kind, kind)] for kind in (self.is_shape, ~self.is_shape))
        axes = block_diag(*(np.linalg.eigh(block)[1][:, ::-1] for block in kinds))
        axes *= np.where(((self.values @ axes) ** 3).sum(axis=0) < 0, -1, 1)
        return replace(
            self,
            values=self.values @ axes,
            spread=axes.T @ self.spread @ axes,
            shape_loading=np.tensordot(axes.T, self.shape_loading, 1),
            mix_loading=axes.T @ self.mix_loading,
        )


def tube_volume_mm3(curves: np.ndarray) -> float:
    """Of the tube whose elliptical sections, evenly filled, spread as the curves do. More curves do not enlarge it."""
    if len(curves) < 4:
        return 0.0
    mean = curves.mean(axis=0)
    steps, offsets = np.gradient(mean, axis=0), (curves - mean).transpose(1, 0, 2)
    covariance = offsets.transpose(0, 2, 1) @ offsets / (len(curves) - 2)
    # For a step s, s'adj(C)s is its squared length times the determinant of C across it.
    adjugate = np.cross(covariance[:, [1, 2, 0]], covariance[:, [2, 0, 1]])
    slices = 4 * np.pi * np.sqrt(np.maximum(np.einsum("ni,nij,nj->n", steps, adjugate, steps), 0))
    return float(slices.sum() - (slices[0] + slices[-1]) / 2)


def _free_of_pose(course: np.ndarray, registration: str) -> np.ndarray:
    """An orthonormal basis of the displacements of a curve that the registration has not taken out."""
    centred = course - course.mean(axis=0)
    motions = [np.broadcast_to(axis, course.shape) for axis in np.eye(3)] + [np.cross(a, centred) for a in np.eye(3)]
    removed = [*motions, centred][: {"none": 0, "centre": 3, "rigid": 6, "similarity": 7}[registration]]
    return null_space(np.reshape(removed, (-1, course.size))) if removed else np.eye(course.size)


def _find_parts(dictionary: Dictionary, scans: Sequence[np.ndarray], tiles: Sequence[np.ndarray]) -> np.ndarray:
    """Tiles are apart only if a gap lies between them, and scans hold both: a displaced bundle is no new part."""
    count, limit = len(dictionary.share), max(2000 // len(scans), 4)
    fibers, tile = (np.concatenate([spread(one, limit) for one in each]) for each in (scans, tiles))
    squared, between = squared_distances(fibers, dictionary.curves), squared_distances(*[dictionary.curves] * 2)
    part = np.arange(count)
    for first, second in zip(*np.triu_indices(count, 1), strict=True):
        along = (squared[:, first] - squared[:, second]) / (2 * np.sqrt(between[first, second]) + 1e-12)
        variances = [along[tile == one].var() if (tile == one).any() else 0.0 for one in (first, second)]
        if between[first, second] < GAP_SDS**2 * np.mean(variances):
            part[part == part[second]] = part[first]
    counts = np.array([np.bincount(one, minlength=count) / len(one) for one in tiles])
    while len(parts := np.unique(part)) > 1:
        shares = counts @ (part[:, None] == parts)
        mixed = ((shares > 0.03) & (shares < 0.97)).mean(axis=0)
        if mixed.min() >= 1 / 3:
            break
        rare = part == parts[mixed.argmin()]
        part[rare] = part[~rare][between[np.ix_(rare, ~rare)].min(axis=0).argmin()]
    return np.unique(part, return_inverse=True)[1]
