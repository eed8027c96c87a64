"""Place the atlas in a person: search for poses, weigh them against each other, and adapt the best."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from bayesfiber.atlas.standard.adaptation import SIZE_SD, USUAL_SCALE, Adapter, Pose
from bayesfiber.atlas.standard.components import Kind
from bayesfiber.atlas.standard.densities import DEGREES
from bayesfiber.atlas.standard.paths import ORDERS, REVERSAL, SIZE, moved
from bayesfiber.atlas.standard.search import apart_mm, landmarks_of, likely_poses, radius_mm
from bayesfiber.core.errors import InputError
from bayesfiber.posterior.diagnosis import Finding

# Most heads lie roughly as the scanner's axes say: one on its side is less likely by this many nats.
_UPRIGHT = 4.0
# Landmarks nearer than this are one piece of evidence, and poses nearer than this are one pose.
_ALIKE_MM = 20.0
# A head that must be enlarged by more than the first is searched for as a child's. A newborn's is a little over half as
# long as the template's, so past the second it is no human's, or not in millimetres.
_CHILD_SCALE, _LARGEST_SCALE = 1.25, 2.3
# Past the first of each pair there is a warning, and past the second a refusal.
_MISFITS, _PROBABILITIES = (1.0, 2.0), (0.99, 0.9)


class Placement(NamedTuple):
    """A pose, its ``probability`` among those that the search found, and how badly the best bundles fit.

    ``misfit`` is the lower quartile, over clusters of long streamlines, of the squared Mahalanobis distance to the
    nearest bundle, for each coordinate.
    """

    pose: Pose
    probability: float
    misfit: float


def place(adapter: Adapter, paths: np.ndarray, start: np.ndarray | None = None) -> Placement:
    """``paths`` are in a random order. With a ``start``, a rough (4, 4) map to the atlas, there is no search."""
    landmarks = landmarks_of(paths)
    poses = [Pose.unbent(affine) for affine in (_starts(adapter, landmarks) if start is None else [start])]
    scorer = adapter.scorer(poses[0])
    for _ in range(4):
        poses = [adapter.move(pose, landmarks, scorer, bend=False) for pose in poses]
    worth, scores = _worth(landmarks), []
    for pose in poses:
        each = scorer.shortlist(moved(landmarks, pose.affine)).memberships(adapter.log_weights)[1]
        scores.append(worth @ (each + ORDERS * np.log(abs(np.linalg.det(pose.affine)))) + _log_prior(pose.affine))
    best = poses[int(np.argmax(scores))]
    rivals = [apart_mm(pose.affine, best.affine, landmarks) > _ALIKE_MM for pose in poses]
    probability = softmax([max(scores), *np.compress(rivals, scores)])[0]
    pose = adapter.adapt(best, paths)
    return Placement(pose, float(probability), _misfit(adapter, pose, landmarks))


def doubts_about(placement: Placement, name: str, searched: bool) -> list[Finding]:
    """Refuse a placement that cannot be trusted, and say what is doubtful in another."""
    fix = "Give a whole human brain's streamlines, in millimetres" + (", or --parcellation." if searched else ".")
    if (scale := np.cbrt(np.linalg.det(placement.pose.affine))) > _LARGEST_SCALE:
        raise InputError(f"{name}: the atlas cannot be placed, because it is {scale:.1f} times as large. {fix}")
    if placement.misfit > _MISFITS[1]:
        raise InputError(
            f"{name}: the atlas cannot be placed, because these streamlines do not look like a human brain's bundles "
            f"(their misfit is {placement.misfit:.1f}, and people's is under {_MISFITS[0]:g}). {fix}"
        )
    ambiguous = f"these streamlines fit it in several ways, the best with a probability of {placement.probability:.2f}"
    if placement.probability < _PROBABILITIES[1]:
        raise InputError(f"{name}: the atlas cannot be placed, because {ambiguous}. {fix}")
    reasons = [f"The atlas may be misplaced: {ambiguous}."] if placement.probability < _PROBABILITIES[0] else []
    if placement.misfit > _MISFITS[0]:
        reasons.append(f"The atlas fits poorly: the misfit is {placement.misfit:.1f}, above {_MISFITS[0]:g}.")
    return [Finding("warn", reason, f"Look at the bundles in the report. {fix}") for reason in reasons]


def _starts(adapter: Adapter, landmarks: np.ndarray) -> list[np.ndarray]:
    """As the streamlines lie, and the search's best for an adult and, if they span little, for a child."""
    components = adapter.components
    targets = components.mean[components.kind == Kind.TEMPLATE]
    scale, starts = radius_mm(targets) / radius_mm(landmarks), [np.diag([*[USUAL_SCALE] * 3, 1])]
    for size in [USUAL_SCALE, *([scale] if scale > _CHILD_SCALE else [])]:
        sized = np.diag([size, size, size, 1])
        starts += [pose @ sized for pose in likely_poses(size * landmarks, targets, 4)]
    return starts


def _worth(landmarks: np.ndarray) -> np.ndarray:
    flat, back = landmarks.reshape(-1, SIZE), (landmarks * REVERSAL).reshape(-1, SIZE)
    apart = np.minimum(*(np.linalg.norm(flat[:, None] - other, axis=2) for other in (flat, back)))
    return np.asarray(1 / (apart < _ALIKE_MM).sum(axis=1))


def _log_prior(affine: np.ndarray) -> float:
    left, stretches, right = np.linalg.svd(affine[:3, :3])
    size = np.log(stretches / USUAL_SCALE).mean() / SIZE_SD
    return float(_UPRIGHT * np.trace(left @ right) / 2 - 1.5 * np.log1p(size**2 / 2))


def _misfit(adapter: Adapter, pose: Pose, landmarks: np.ndarray) -> float:
    densities = adapter.densities(Pose(pose.affine, pose.warp))
    whole = adapter.components.kind <= Kind.PEOPLE
    even, odd = densities.scorer(-densities.log_peaks).forms(moved(landmarks, pose.affine))
    return float(np.quantile(DEGREES * ((even - np.abs(odd))[:, whole].min(axis=1) - 1), 0.25) / SIZE)
