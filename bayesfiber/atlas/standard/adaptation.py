"""Bend the atlas onto one person by EM: an affine map and a smooth warp."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve
from scipy.sparse import csr_array

from bayesfiber.atlas.standard.components import PathComponents
from bayesfiber.atlas.standard.densities import DEGREES, POWER, Densities, Scorer, Shortlist
from bayesfiber.atlas.standard.paths import REVERSAL, SIZE, Variation, curves_of, moved, paths_of

# ``Variation`` is how far people lie from the template alone. They lie nearer to an atlas that has learned from people:
# of 0.3, 0.55 and 1, this share of its variances made held-out people's streamlines likeliest.
LOOSENESS = 0.55
# The template is larger than most adults' heads, which differ by these shares in size and in proportions.
USUAL_SCALE, SIZE_SD, _STRAIN_SD = 1.08, 0.05, 0.025
# The warp is a sum of Gaussian bumps this far apart and about as wide, each of about this height.
_SPACING_MM, _WARP_SD_MM = 28.0, 2.0
# The streamlines of one component stray together, so that any number of them count as this many.
_WORTH = 2.0
_MOST_MOVED = 350


def _knots() -> np.ndarray:
    grid = (np.indices((6, 7, 6)).reshape(3, -1).T - [2.5, 3, 2.5]) * _SPACING_MM
    return np.asarray(grid[((grid / [84, 102, 84]) ** 2).sum(axis=1) < 1] + [0, -18, 10])


KNOTS_MM = _knots()


def bumps_along(paths: np.ndarray) -> np.ndarray:
    """How a unit move of each knot changes each path, (paths, ORDERS, knots)."""
    curves = curves_of(paths)
    squares = (curves**2).sum(axis=2, keepdims=True) - 2 * curves @ KNOTS_MM.T + (KNOTS_MM**2).sum(axis=1)
    return paths_of(np.exp(-squares / (2 * (0.7 * _SPACING_MM) ** 2)))


@dataclass(frozen=True, eq=False)
class Pose:
    """The atlas as it lies in one person.

    ``affine`` takes the person's millimetres to the atlas's, where ``warp`` (knots, 3) moves the components onto the
    streamlines. ``looseness`` multiplies the variances of ``Variation``.
    """

    affine: np.ndarray
    warp: np.ndarray
    looseness: float = 1.0

    @classmethod
    def unbent(cls, affine: np.ndarray) -> "Pose":
        """With no warp."""
        return cls(affine, np.zeros(KNOTS_MM.shape))


@dataclass(frozen=True, eq=False)
class Adapter:
    """An atlas's components, with what EM needs of them."""

    components: PathComponents
    variation: Variation

    @cached_property
    def log_weights(self) -> np.ndarray:
        """The atlas's own."""
        return np.log(self.components.weight / self.components.weight.sum())

    def densities(self, pose: Pose) -> Densities:
        """Of paths that ``pose.affine`` has moved."""
        if pose.looseness not in self._whiteners:
            scales = self.components.scatter + pose.looseness * self._variation
            self._whiteners[pose.looseness] = Densities.of(self.components.mean, scales).whiteners
        return Densities(self.components.mean + self._bumps @ pose.warp, self._whiteners[pose.looseness])

    def scorer(self, pose: Pose) -> Scorer:
        """Under the atlas's own weights. It does not depend on the pose's affine."""
        return self.densities(pose).scorer(self.log_weights)

    def adapt(self, pose: Pose, paths: np.ndarray) -> Pose:
        """From a rough affine map to the posterior's mode. ``paths`` are in a random order."""
        for step in range(8):
            pose = self.move(pose, paths[:2500], self.scorer(pose), bend=step >= 2)
            if step == 4:
                pose = replace(pose, looseness=LOOSENESS)
        return pose

    def move(self, pose: Pose, paths: np.ndarray, scorer: Scorer, bend: bool) -> Pose:
        """One Gauss–Newton step of the affine map and, with ``bend``, of the warp."""
        densities, components, paths = self.densities(pose), self.components, moved(paths, pose.affine)
        sizes, centres = _centres(paths, scorer.shortlist(paths, 8), self.log_weights, densities)
        worth = sizes / (1 + sizes / _WORTH) * (components.bundle >= 0)
        used = np.argsort(-worth, kind="stable")[:_MOST_MOVED]
        constant = np.zeros((len(used), len(REVERSAL), 1))
        constant[:, 0] = 1
        terms = np.concatenate([components.mean[used], constant, self._bumps[used][:, :, : len(KNOTS_MM) * bend]], 2)
        whiteners = self._crosswise[used] * np.sqrt(worth[used])[:, None, None]
        # Rows are components' whitened coordinates; columns are (term, axis).
        by_order = whiteners.reshape(len(used), SIZE, -1, 3)
        design = (terms.swapaxes(1, 2)[:, None] @ by_order).reshape(len(used) * SIZE, -1)
        residuals = (whiteners @ (centres - densities.means)[used].reshape(-1, SIZE, 1)).ravel()
        precision, pull = design.T @ design, design.T @ residuals
        strain_precision, strain = _strain_prior(pose.affine)
        precision[:9, :9] += strain_precision
        pull[:9] += strain_precision @ strain
        precision[np.diag_indices(12)] += np.repeat([10.0, 1e-3], [9, 3])
        if bend:
            precision[12:, 12:] += np.eye(pose.warp.size) / _WARP_SD_MM**2
            pull[12:] -= pose.warp.ravel() / _WARP_SD_MM**2
        # EM's steps are short, since the memberships hold the atlas where it was.
        step = 1.4 * solve(precision, pull, assume_a="pos").reshape(-1, 3)
        motion = np.eye(4)
        motion[:3] += step[:4].T
        return replace(pose, affine=np.linalg.solve(motion, pose.affine), warp=pose.warp + (step[4:] if bend else 0))

    @cached_property
    def _bumps(self) -> np.ndarray:
        return bumps_along(self.components.mean)

    @cached_property
    def _variation(self) -> np.ndarray:
        return self.variation.covariances(self.components.mean)

    @cached_property
    def _crosswise(self) -> np.ndarray:
        """Whiteners that hardly see where a streamline stops. Trackers stop early, which is no sign of a small head."""
        loose = self.variation._replace(slide_mm=50, flare_mm=15).covariances(self.components.mean)
        return Densities.of(self.components.mean, self.components.scatter + loose).whiteners

    @cached_property
    def _whiteners(self) -> dict[float, np.ndarray]:
        return {}


def _centres(
    paths: np.ndarray, shortlist: Shortlist, log_weights: np.ndarray, densities: Densities
) -> tuple[np.ndarray, np.ndarray]:
    """Each component's number of paths and their mean, with far ones counting less, as Student's t has it."""
    closeness = np.exp((shortlist.log_density - densities.log_peaks[shortlist.component]) / POWER)
    weights = shortlist.memberships(log_weights)[0] * closeness * 2 * POWER / DEGREES
    rows = np.arange(len(paths))[:, None] + len(paths) * shortlist.reverse
    table = csr_array(
        (weights.ravel(), (shortlist.component.ravel(), rows.ravel())), (len(log_weights), 2 * len(paths))
    )
    sizes, sums = table.sum(axis=1), table @ np.concatenate([paths, paths * REVERSAL]).reshape(-1, SIZE)
    return sizes, (sums / np.maximum(sizes, 1e-30)[:, None]).reshape(densities.means.shape)


def _strain_prior(affine: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The prior precision of the nine entries of a small linear map, and the present strain. Turns are free."""
    axes, stretches, _ = np.linalg.svd(affine[:3, :3])
    logs, size = np.log(stretches / USUAL_SCALE), np.outer(np.eye(3), np.eye(3)) / 3
    symmetric = (np.eye(9) + np.eye(9).reshape(3, 3, 9).swapaxes(0, 1).reshape(9, 9)) / 2
    # Size has Student's tails, so that an infant's head is not pulled towards an adult's.
    precision = (symmetric - size) / _STRAIN_SD**2 + size / (3 * (SIZE_SD**2 + logs.mean() ** 2 / 2))
    return precision, (axes * logs @ axes.T).ravel()
