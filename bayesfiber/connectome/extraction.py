"""Which streamlines serve which connection: the settings, length limits and assignment."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesfiber.connectome.assignment import RadialSearch, connections_by_ends, cut_at_regions
from bayesfiber.connectome.dilation import default_passes
from bayesfiber.connectome.quickbundles import NODES
from bayesfiber.core.errors import InputError
from bayesfiber.core.geometry import lengths_mm, resample
from bayesfiber.core.image import Parcellation
from bayesfiber.core.tractogram import Tractogram

_ADULT_MM = {
    "search_mm": 4.0,
    "min_length_mm": 20.0,
    "max_length_mm": 240.0,
    "cluster_distance_mm": 8.0,
    "radius_mm": 3.0,
}
MOST_VOXELS = 30
"""The widest sphere around a point, whose cost grows with its volume."""
SETTINGS = (*_ADULT_MM, "plain", "scale", "dilate", "cut", "min_cluster", "allow_shift")
_PLAIN: dict[str, Any] = {
    "dilate": 0,
    "search_mm": 0.0,
    "min_length_mm": 0.0,
    "max_length_mm": math.inf,
    "min_cluster": 1,
}


@dataclass(frozen=True)
class Extraction:
    """The steps of Zhang et al. (2018), with their settings.

    Parameters
    ----------
    dilate : int
        Passes of dilation, a voxel each.
    search_mm : float
        An end in no dilated region goes to the nearest region within this distance.
    min_length_mm, max_length_mm : float
    cut : bool
        Cut each streamline at the regions that it passes, so that it serves every pair of them.
    cluster_distance_mm : float
        QuickBundles' threshold within a connection.
    min_cluster : int
        Smaller clusters are outliers; 1 keeps all.
    spare_sparse : bool
        Keep a connection whole if over a third of it would be outliers. So it is, unless ``min_cluster`` was given.
    allow_shift : bool
        Go on where the streamlines and the regions look shifted against each other.
    radius_mm : float
        Of the spheres that make up the connected surface area.
    scale : float
        The brain's size against an adult's, which the default lengths followed.
    """

    dilate: int
    search_mm: float
    min_length_mm: float
    max_length_mm: float
    cluster_distance_mm: float
    radius_mm: float
    scale: float
    cut: bool = False
    min_cluster: int = 3
    spare_sparse: bool = True
    allow_shift: bool = False

    def __post_init__(self) -> None:
        if not 0 <= self.min_length_mm < self.max_length_mm:
            raise InputError(
                f"No length lies between {self.min_length_mm:g} and {self.max_length_mm:g} mm. "
                "Give a --min-length of 0 or more, below --max-length."
            )
        if not 0 <= self.dilate <= 50:
            raise InputError(f"--dilate is {self.dilate}. Give 0 to 50 voxels.")
        if not self.cluster_distance_mm > 0 or self.min_cluster < 1:
            raise InputError("--cluster-distance must be above 0, and --min-cluster 1 or more. Raise them.")

    @classmethod
    def given(cls, plain: bool = False, scale: float = 1.0, voxel_mm: float = 1.0, **settings: Any) -> "Extraction":
        """The defaults for a brain of this size, with each setting that is not None in its place.

        ``plain`` starts from assigning by end voxel and filtering nothing, as ``tck2connectome`` can.
        """
        start: dict[str, Any] = {name: round(scale * length, 6) for name, length in _ADULT_MM.items()}
        start["dilate"] = default_passes(voxel_mm, scale)
        for name in ("search_mm", "radius_mm"):
            start[name] = min(start[name], MOST_VOXELS * voxel_mm)
        chosen = {name: value for name, value in settings.items() if value is not None}
        return cls(scale=scale, spare_sparse="min_cluster" not in chosen, **start | (_PLAIN if plain else {}) | chosen)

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


def assign(
    chunk: Tractogram, parcellation: Parcellation, steps: Extraction, with_lengths: bool, search: RadialSearch | None
) -> Assigned:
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
        connections = connections_by_ends(chunk, parcellation, search)
        lost["streamlines with an end in no region"] = int((kept & (connections < 0)).sum())
        kept &= connections >= 0
    lines = np.flatnonzero(kept)
    return Assigned(chunk, lines, connections[lines], None if lengths is None else lengths[lines], lost)
