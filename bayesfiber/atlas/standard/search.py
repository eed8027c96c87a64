"""Find where a head lies from its streamlines alone: iterative closest paths, from every orientation."""

import numpy as np
from scipy.spatial.transform import Rotation

from bayesfiber.atlas.standard.clusters import divided, oriented_means
from bayesfiber.atlas.standard.paths import REVERSAL, lengths_of

# Centroid, direction, bend and twist are enough to tell one bundle from another.
_ORDERS = 4
_LANDMARKS, _TURNS, _MATCHES = 80, 300, 300
# Paths further apart than this count less and less.
_NEAR_MM = 8.0
# Each stage keeps so many poses, and gives them so many steps.
_STAGES = ((2000, 2), (200, 4), (40, 12))


def landmarks_of(paths: np.ndarray) -> np.ndarray:
    """Mean paths of clusters of the longer streamlines, so that a dense bundle counts no more than a thin one."""
    longest = np.argsort(-lengths_of(paths), kind="stable")
    long = paths[longest[: max(300, len(paths) // 3)]]
    return oriented_means(long, *divided(long, min(_LANDMARKS, len(long))))


def likely_poses(landmarks: np.ndarray, targets: np.ndarray, count: int) -> list[np.ndarray]:
    """The best ``count`` distinct (4, 4) similarities that take ``landmarks`` onto ``targets``, both as paths.

    The search starts from no motion, from turns about the centre, and from matches of single paths,
    which need no centre and so place a few bundles, or one hemisphere.
    """
    source, both = landmarks[:, :_ORDERS], np.concatenate([targets, targets * REVERSAL])[:, :_ORDERS]
    poses = np.concatenate([np.eye(4)[None], _turns(source, both), _matches(source, both)])
    for stage, (kept, steps) in enumerate(_STAGES):
        poses = poses[:kept]
        for _ in range(steps):
            poses, cost = _step(poses, source if stage else source[::2], both, rescale=stage == 2)
        poses = poses[np.argsort(cost, kind="stable")]
    distinct: list[np.ndarray] = []
    for pose in poses:
        if all(apart_mm(pose, other, landmarks) > 2 * _NEAR_MM for other in distinct):
            distinct.append(pose)
    return distinct[:count]


def radius_mm(paths: np.ndarray) -> float:
    """The root mean square distance of their points from their centre."""
    return float(np.sqrt(paths[:, 0].var(axis=0).sum() + (paths[:, 1:] ** 2).sum(axis=(1, 2)).mean()) + 1e-9)


def apart_mm(first: np.ndarray, second: np.ndarray, paths: np.ndarray) -> float:
    """The root mean square distance between the paths under two matrices."""
    return float(np.sqrt((_posed((first - second)[None], paths) ** 2).sum(axis=(2, 3)).mean()))


def similarities(source: np.ndarray, target: np.ndarray, weights: np.ndarray, scale: np.ndarray | None) -> np.ndarray:
    """Procrustes fits (fits, 4, 4) between paths (fits, paths, orders, 3). Without a ``scale``, sizes are matched."""
    weights = weights / weights.sum(axis=1, keepdims=True)
    centred, centres = [], []
    for paths in (source, target):
        centres.append(np.einsum("fp,fpi->fi", weights, paths[:, :, 0]))
        paths = paths.copy()
        paths[:, :, 0] -= centres[-1][:, None]
        centred.append((paths * np.sqrt(weights)[:, :, None, None]).reshape(len(paths), -1, 3))
    left, _, right = np.linalg.svd(centred[1].swapaxes(1, 2) @ centred[0])
    # A reflection would turn a left bundle into a right one.
    left[:, :, 2] *= np.sign(np.linalg.det(left @ right))[:, None]
    if scale is None:
        sizes = [np.maximum((paths**2).sum(axis=(1, 2)), 1e-12) for paths in centred]
        scale = np.sqrt(sizes[1] / sizes[0])
    return _matrices(left @ right * scale[:, None, None], centres[0], centres[1])


def _step(poses: np.ndarray, source: np.ndarray, both: np.ndarray, rescale: bool) -> tuple[np.ndarray, np.ndarray]:
    """New poses, and the cost of the old."""
    flat, known = (paths.reshape(-1, 3 * _ORDERS).astype(np.float32) for paths in (_posed(poses, source), both))
    table = np.vstack([-2 * known.T, (known**2).sum(axis=1)])
    parts = np.array_split(np.column_stack([flat, np.ones(len(flat), np.float32)]), 1 + len(flat) // 256)
    nearest = np.concatenate([(part @ table).argmin(axis=1) for part in parts])
    misfit = 1 + ((flat - known[nearest]) ** 2).sum(axis=1).reshape(len(poses), -1) / _NEAR_MM**2
    scale = None if rescale else np.cbrt(np.linalg.det(poses[:, :3, :3]))
    target = both[nearest].reshape(len(poses), *source.shape)
    return similarities(np.broadcast_to(source, target.shape), target, misfit**-1.5, scale), np.log(misfit).mean(axis=1)


def _turns(source: np.ndarray, both: np.ndarray) -> np.ndarray:
    turns = Rotation.random(_TURNS, np.random.default_rng(0)).as_matrix()
    # On the principal axes, the starts turn with the head, and so the answer does not depend on how it lay.
    points = np.concatenate([source[:, 0] - source[:, 0].mean(axis=0), source[:, 1]])
    axes = np.linalg.eigh(points.T @ points)[1]
    axes *= np.where(((points[: len(source)] @ axes) ** 3).sum(axis=0) >= 0, 1, -1)
    axes[:, 0] *= np.linalg.det(axes)
    return _matrices(turns @ axes.T, source[:, 0].mean(axis=0), both[:, 0].mean(axis=0))


def _matches(source: np.ndarray, both: np.ndarray) -> np.ndarray:
    """Lay the most bent landmarks on the targets of most similar shape."""
    own = source[np.argsort(-np.linalg.norm(source[:, 2], axis=1), kind="stable")[: _MATCHES // 10]]
    cross = np.einsum("toi,soj->stij", both[:, 1:], own[:, 1:])
    overlap = np.sqrt(np.abs(np.linalg.eigvalsh(cross @ cross.swapaxes(2, 3))))
    overlap[..., 0] *= np.sign(np.linalg.det(cross))
    best = np.argsort((both[:, 1:] ** 2).sum(axis=(1, 2)) - 2 * overlap.sum(axis=2), axis=1)[:, :10].ravel()
    ones = np.ones(len(best))
    return similarities(np.repeat(own, len(best) // len(own), axis=0)[:, None], both[best, None], ones[:, None], ones)


def _posed(poses: np.ndarray, paths: np.ndarray) -> np.ndarray:
    posed = (paths.reshape(-1, 3) @ poses[:, :3, :3].swapaxes(1, 2)).reshape(len(poses), *paths.shape)
    posed[:, :, 0] += poses[:, None, :3, 3]
    return np.asarray(posed)


def _matrices(linear: np.ndarray, origin: np.ndarray, destination: np.ndarray) -> np.ndarray:
    matrices = np.tile(np.eye(4), (len(linear), 1, 1))
    matrices[:, :3, :3], matrices[:, :3, 3] = linear, destination - (linear @ origin[..., None])[..., 0]
    return matrices
