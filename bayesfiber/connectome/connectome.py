"""A weighted network of brain regions, with an account of how it was made."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesfiber.connectome.extraction import Extraction
from bayesfiber.core.wording import counted


@dataclass(frozen=True, eq=False, repr=False)
class Connectome:
    """``connectome["count"]`` is a square table with the regions' names.

    Attributes
    ----------
    matrices : mapping of weight to (regions, regions) array
        Symmetric. The diagonal holds streamlines with both ends in one region.
    read, kept : int
        The streamlines in the source, and the streamlines (or pieces) in the network.
    lost : mapping of reason to count
        In the order of the steps.
    steps : Extraction
        With the passes of dilation that were used; ``voxel_mm`` is the size of one.
    ends_by_dilation : mapping of passes to float
        The share of a sample of the streamlines that has both ends in regions.
    csa_by_radius : mapping of radius in mm to array
        The CSA of each connection that is present.
    """

    regions: tuple[str, ...]
    matrices: Mapping[str, np.ndarray]
    connections: int
    read: int
    kept: int
    lost: Mapping[str, int]
    steps: Extraction
    voxel_mm: float
    radius_mm: float
    weighted: bool
    ends_by_dilation: Mapping[int, float]
    csa_by_radius: Mapping[float, np.ndarray]

    def __getitem__(self, weight: str) -> pd.DataFrame:
        return pd.DataFrame(self.matrices[weight], index=list(self.regions), columns=list(self.regions))

    def __repr__(self) -> str:
        cut = f"pieces of {self.read:,} streamlines" if self.steps.cut else f"of {self.read:,} streamlines"
        return (
            f"{self.kept:,} {cut} form {counted(self.connections, 'connection')} among {len(self.regions):,} regions."
        )
