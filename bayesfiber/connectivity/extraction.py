"""Which streamlines serve which connection: length limits, assignment, and removal of outliers."""

import math
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import IO

import numpy as np

from bayesfiber.connectivity.assignment import connections_by_ends, cut_at_regions
from bayesfiber.connectivity.quickbundles import NODES, ConnectionClusters, by_connection
from bayesfiber.core.errors import InputError
from bayesfiber.core.geometry import lengths_mm, resample
from bayesfiber.core.image import Parcellation
from bayesfiber.core.tractogram import Tractogram


@dataclass(frozen=True)
class Extraction:
    """The steps of Zhang et al. (2018), with their settings.

    Parameters
    ----------
    dilate : int or None
        Passes of dilation, a voxel each; by default as many as make about 2 mm.
    min_length_mm, max_length_mm : float
    cut : bool
        Cut each streamline at the regions that it passes, so that it serves every pair of them.
    cluster_mm : float
        QuickBundles' threshold within a connection.
    min_cluster : int
        Smaller clusters are outliers; 1 keeps all.
    """

    dilate: int | None = None
    min_length_mm: float = 20.0
    max_length_mm: float = 240.0
    cut: bool = False
    cluster_mm: float = 8.0
    min_cluster: int = 3

    def __post_init__(self) -> None:
        if not 0 <= self.min_length_mm < self.max_length_mm:
            raise InputError(
                f"No length lies between {self.min_length_mm:g} and {self.max_length_mm:g} mm. "
                "Give a --min-length of 0 or more, below --max-length."
            )
        if not 0 <= (self.dilate or 0) <= 50:
            raise InputError(f"--dilate is {self.dilate}. Give 0 to 50 voxels.")
        if not self.cluster_mm > 0 or self.min_cluster < 1:
            raise InputError("--cluster-mm must be above 0, and --min-cluster 1 or more. Raise them.")

    @classmethod
    def plain(cls) -> "Extraction":
        """Assign by end voxel and filter nothing, as ``tck2connectome -assignment_end_voxels`` does."""
        return cls(dilate=0, min_length_mm=0.0, max_length_mm=math.inf, min_cluster=1)

    @property
    def limits_length(self) -> bool:
        """Whether any length is too short or too long."""
        return self.min_length_mm > 0 or self.max_length_mm < math.inf


@dataclass(frozen=True, eq=False)
class Assigned:
    """The streamlines or pieces at the positions ``lines`` of ``tracts`` serve ``connections``.

    ``lost`` counts the rest. Positions spare a copy of the points, which costs as much as reading them.
    """

    tracts: Tractogram
    lines: np.ndarray
    connections: np.ndarray
    lengths_mm: np.ndarray | None
    lost: Counter[str]

    def curves(self) -> np.ndarray:
        """What QuickBundles takes."""
        return resample(self.tracts, NODES)[self.lines]


def assign(chunk: Tractogram, parcellation: Parcellation, steps: Extraction, with_lengths: bool) -> Assigned:
    """Apply the length limits, then find the connections. ``parcellation`` is already dilated."""
    lengths = lengths_mm(chunk) if with_lengths or steps.limits_length else None
    kept, lost = np.ones(len(chunk), bool), Counter[str]()
    if lengths is not None and steps.limits_length:
        short, long = lengths < steps.min_length_mm, lengths > steps.max_length_mm
        lost[f"streamlines shorter than {steps.min_length_mm:g} mm"] = int(short.sum())
        lost[f"streamlines longer than {steps.max_length_mm:g} mm"] = int(long.sum())
        kept = ~(short | long)
    if steps.cut:
        chunk, connections = cut_at_regions(replace(chunk, groups={}).select(kept), parcellation)
        lost["streamlines that pass fewer than two regions"] = int(kept.sum()) - len(np.unique(chunk.index))
        lengths = lengths_mm(chunk)
        kept = lengths >= steps.min_length_mm
        lost[f"pieces shorter than {steps.min_length_mm:g} mm"] = int((~kept).sum())
    else:
        connections = connections_by_ends(chunk, parcellation)
        lost["streamlines with an end in no region"] = int((kept & (connections < 0)).sum())
        kept &= connections >= 0
    lines = np.flatnonzero(kept)
    return Assigned(chunk, lines, connections[lines], None if lengths is None else lengths[lines], lost)


class ClusterLog:
    """The clusters of a first pass, which a second pass reads back in the same order to drop the small ones."""

    def __init__(self, file: IO[bytes], steps: Extraction) -> None:
        self._file, self._least = file, steps.min_cluster
        self._clusters = ConnectionClusters(steps.cluster_mm)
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
