"""Find the streamlines in a connection's small clusters, in two passes over a stream."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np

from bayesfiber.connectome.extraction import Extraction
from bayesfiber.connectome.quickbundles import ConnectionClusters, by_connection
from bayesfiber.core.errors import InputError


class ClusterLog:
    """The clusters of a first pass, which a second pass reads back in the same order to drop the small ones."""

    def __init__(self, file: IO[bytes], steps: Extraction) -> None:
        self._file, self._least = file, steps.min_cluster
        self._clusters = ConnectionClusters(steps.cluster_distance_mm)
        self.sizes: dict[int, np.ndarray] = {}

    def add(self, curves: np.ndarray, connections: np.ndarray) -> None:
        """Cluster the next streamlines."""
        labels = self._clusters.add(curves, connections)
        if self._least > 1:
            self._file.write(labels.tobytes())

    def finish(self) -> None:
        """End the first pass."""
        self.sizes = self._clusters.sizes()
        self._file.seek(0)

    def inliers(self, connections: np.ndarray) -> np.ndarray:
        """Whether each of the next streamlines is in a cluster that is large enough."""
        labels = np.frombuffer(self._file.read(4 * len(connections)), np.int32)
        kept = np.empty(len(connections), bool)
        try:
            for connection, members in by_connection(connections):
                kept[members] = self.sizes[connection][labels[members]] >= self._least
        except LookupError:
            raise InputError("The streamlines changed between two readings. Run again once they are written.") from None
        return kept


@contextmanager
def cluster_log(steps: Extraction) -> Iterator[ClusterLog]:
    """A log in a temporary file, of 4 bytes a streamline."""
    with tempfile.TemporaryFile() as file:
        yield ClusterLog(file, steps)
