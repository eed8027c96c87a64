"""Images and parcellations, placed in world space by their affines."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine


@dataclass(frozen=True, eq=False)
class Grid:
    """A block of voxels. ``affine`` (4, 4) takes a voxel's index to its centre in RAS+ mm."""

    shape: tuple[int, int, int]
    affine: np.ndarray

    @property
    def voxel_size_mm(self) -> np.ndarray:
        """Edge lengths along the three voxel axes."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def world_to_voxel(self) -> np.ndarray:
        """The inverse affine, (4, 4)."""
        return np.linalg.inv(self.affine)

    def to_voxels(self, points_mm: np.ndarray) -> np.ndarray:
        """Continuous voxel coordinates (n, 3); whole numbers are voxel centres."""
        return apply_affine(self.world_to_voxel, points_mm)

    def flat_index(self, points_mm: np.ndarray) -> np.ndarray:
        """The C-order index of each point's voxel, or -1 outside the grid."""
        voxels = np.floor(self.to_voxels(points_mm) + 0.5).astype(np.int64)
        inside = ((voxels >= 0) & (voxels < self.shape)).all(axis=1)
        return np.where(inside, np.ravel_multi_index(tuple(voxels.T), self.shape, mode="clip"), -1)


@dataclass(frozen=True, eq=False)
class Image:
    """A float32 volume in C order. NaN marks a missing value."""

    data: np.ndarray
    grid: Grid
    name: str = "image"


@dataclass(frozen=True, eq=False)
class Parcellation:
    """Gray regions on a grid.

    Attributes
    ----------
    regions : (x, y, z) int32, C order
        Each voxel's position in ``ids``, or -1 where it is in no gray region.
    ids : (regions,) int
        The labels as the file has them, ascending.
    names : tuple of str
        One for each id; the id as text where no table names it.
    white : (x, y, z) bool
        Voxels labelled as white matter; the unlabelled ones where the image has no such label.
    named : bool
        Whether the names come from a table.
    """

    regions: np.ndarray
    ids: np.ndarray
    names: tuple[str, ...]
    white: np.ndarray
    grid: Grid
    named: bool = False
    name: str = "parcellation"

    @classmethod
    def from_labels(
        cls, labels: np.ndarray, affine: np.ndarray, names: Mapping[int, str] | None = None
    ) -> "Parcellation":
        """Take every positive label of a volume as a gray region."""
        ids = np.unique(labels[labels > 0]).astype(np.int64)
        regions = np.ascontiguousarray(np.where(labels > 0, np.searchsorted(ids, labels), -1), np.int32)
        listed = tuple((names or {}).get(int(label), str(label)) for label in ids)
        return cls(regions, ids, listed, regions < 0, Grid(labels.shape, affine), named=bool(names))
