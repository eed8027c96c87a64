"""QuickBundles (Garyfallidis et al. 2012) within each connection, a chunk at a time.

DIPY's needs all the streamlines at once. This one keeps only the centroids, and gives DIPY's clusters.
"""

import math
from dataclasses import dataclass

import numpy as np

from bayesfiber.core.kernel import inline_kernel, kernel

NODES = 12


@dataclass
class _Clusters:
    """``centroids`` (room, NODES + 1, 3) ends with each centroid's own mean point."""

    centroids: np.ndarray
    sizes: np.ndarray
    used: int = 0


class ConnectionClusters:
    """Each streamline joins its connection's nearest cluster within ``threshold_mm``, or starts a new one."""

    def __init__(self, threshold_mm: float) -> None:
        self._threshold_mm = float(threshold_mm)
        self._connections: dict[int, _Clusters] = {}

    def add(self, curves: np.ndarray, connections: np.ndarray) -> np.ndarray:
        """Take ``curves`` (n, NODES, 3) in order; give each one's cluster, numbered within its connection."""
        labels = np.empty(len(curves), np.int32)
        curves = np.concatenate([curves, curves.mean(axis=1, keepdims=True)], axis=1, dtype=np.float32)
        for connection, members in by_connection(connections):
            found = self._connections.get(connection)
            if found is None:
                found = _Clusters(np.zeros((2, NODES + 1, 3), np.float32), np.zeros(2, np.int64))
                self._connections[connection] = found
            while len(members):
                if found.used == len(found.sizes):
                    more = found.used // 2 + 1
                    found.centroids = np.concatenate([found.centroids, np.zeros((more, NODES + 1, 3), np.float32)])
                    found.sizes = np.concatenate([found.sizes, np.zeros(more, np.int64)])
                done, found.used = _assign(
                    curves, members, found.centroids, found.sizes, found.used, self._threshold_mm, labels
                )
                members = members[done:]
        return labels

    def sizes(self) -> dict[int, np.ndarray]:
        """The size of every cluster, by connection."""
        return {connection: found.sizes[: found.used] for connection, found in self._connections.items()}


def by_connection(connections: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Each connection that occurs, with its positions in order."""
    order = np.argsort(connections, kind="stable")
    values, starts = np.unique(connections[order], return_index=True)
    bounds = [*starts.tolist(), len(order)]
    return [(value, order[bounds[at] : bounds[at + 1]]) for at, value in enumerate(values.tolist())]


@inline_kernel
def _apart(curves: np.ndarray, line: int, node: int, centroids: np.ndarray, cluster: int, other: int) -> float:
    total = np.float32(0)
    for axis in range(3):
        total += (curves[line, node, axis] - centroids[cluster, other, axis]) ** 2
    return math.sqrt(total)


@kernel
def _assign(
    curves: np.ndarray,
    members: np.ndarray,
    centroids: np.ndarray,
    sizes: np.ndarray,
    used: int,
    threshold_mm: float,
    labels: np.ndarray,
) -> tuple[int, int]:
    """Stops when the arrays are full. Returns the members done and the clusters used."""
    for done, line in enumerate(members):
        if used == len(sizes):
            return done, used
        nearest, least, flipped = used, threshold_mm * NODES, False
        for cluster in range(used):
            # The distance of the mean points is a lower bound of the mean distance.
            if _apart(curves, line, NODES, centroids, cluster, NODES) * NODES > least:
                continue
            for flip in (False, True):
                total = 0.0
                for node in range(NODES):
                    total += _apart(curves, line, NODES - 1 - node if flip else node, centroids, cluster, node)
                    if total >= least:
                        break
                if total < least:
                    nearest, least, flipped = cluster, total, flip
        used += nearest == used
        sizes[nearest] += 1
        for node in range(NODES + 1):
            source = NODES - 1 - node if flipped and node < NODES else node
            for axis in range(3):
                shift = curves[line, source, axis] - centroids[nearest, node, axis]
                centroids[nearest, node, axis] += shift / sizes[nearest]
        labels[line] = nearest
    return len(members), used
