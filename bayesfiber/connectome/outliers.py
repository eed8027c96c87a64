"""Find the streamlines in a connection's small clusters, in two passes over a stream."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np

from bayesfiber.connectome.extraction import Extraction
from bayesfiber.connectome.quickbundles import ConnectionClusters, by_connection
from bayesfiber.core.errors import InputError

# Where more of a connection lies in small clusters, it has too few streamlines to show which are outliers.
_MOST_OUTLYING = 1 / 3


class ClusterLog:
    """The clusters of a first pass, which a second pass reads back in the same order to drop the small ones."""

    def __init__(self, file: IO[bytes], steps: Extraction) -> None:
        self._file, self._least, self._sparing = file, steps.min_cluster, steps.spare_sparse
        self._clusters = ConnectionClusters(steps.cluster_distance_mm)
        self.kept: dict[int, np.ndarray] = {}

    def add(self, curves: np.ndarray, connections: np.ndarray) -> None:
        """Cluster the next streamlines."""
        labels = self._clusters.add(curves, connections)
        if self._least > 1:
            self._file.write(labels.tobytes())

    def finish(self) -> None:
        """End the first pass."""
        for connection, sizes in self._clusters.sizes().items():
            large = sizes >= self._least
            sparse = self._sparing and sizes[~large].sum() > _MOST_OUTLYING * sizes.sum()
            self.kept[connection] = large | sparse
        self._file.seek(0)

    def inliers(self, connections: np.ndarray) -> np.ndarray:
        """Whether each of the next streamlines is in a cluster that is kept."""
        labels = np.frombuffer(self._file.read(4 * len(connections)), np.int32)
        kept = np.empty(len(connections), bool)
        try:
            for connection, members in by_connection(connections):
                kept[members] = self.kept[connection][labels[members]]
        except LookupError:
            raise InputError("The streamlines changed between two readings. Run again once they are written.") from None
        return kept


@contextmanager
def cluster_log(steps: Extraction) -> Iterator[ClusterLog]:
    """A log in a temporary file, of 4 bytes a streamline."""
    with tempfile.TemporaryFile() as file:
        yield ClusterLog(file, steps)
