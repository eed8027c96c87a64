"""Connected surface area (Zhang et al. 2018, Algorithm 2): how much of two regions' surface a connection meets."""

import numpy as np

from bayesfiber.core.image import Parcellation
from bayesfiber.core.kernel import kernel
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.core.traversal import crossings


class ConnectedSurface:
    """Which boundary voxels each connection crosses. One bit for each boundary voxel and other region holds that,
    so memory does not grow with the streamlines."""

    def __init__(self, parcellation: Parcellation) -> None:
        self._grid, self._count = parcellation.grid, len(parcellation.ids)
        regions = parcellation.regions.ravel()
        voxels = np.flatnonzero(boundary(parcellation.regions))
        self._voxels = voxels[np.argsort(regions[voxels], kind="stable")]
        self._owner = regions[self._voxels]
        self._starts = np.searchsorted(self._owner, np.arange(self._count + 1))
        self._position = np.full(regions.size + 1, -1, np.int32)  # The last entry, at -1, is outside the grid.
        self._position[self._voxels] = np.arange(len(voxels))
        self._crossed = np.zeros((self._count // 8 + 1, len(voxels)), np.uint8)
        self._voxel_mm3 = abs(np.linalg.det(self._grid.affine[:3, :3]))

    def contacts(self, tracts: Tractogram, connections: np.ndarray) -> np.ndarray:
        """Rows of (streamline, boundary voxel, the connection's other region). This changes nothing."""
        visits = crossings(tracts, self._grid)
        position = self._position[visits.voxels]
        on_boundary = np.flatnonzero(position >= 0)
        line, position = np.searchsorted(visits.offsets, on_boundary, "right") - 1, position[on_boundary]
        lower, higher = np.divmod(connections[line], self._count)
        owner = self._owner[position]
        return np.column_stack([line, position, lower + higher - owner])[(owner == lower) | (owner == higher)]

    def add(self, contacts: np.ndarray) -> None:
        """Record rows from ``contacts``."""
        _, position, other = contacts.T
        np.bitwise_or.at(self._crossed, (other >> 3, position), (1 << (other & 7)).astype(np.uint8))

    def volumes_mm3(self, connections: np.ndarray, radius_mm: float) -> np.ndarray:
        """For each connection, the volume of the voxels within ``radius_mm`` of one that it crosses."""
        reach = np.ceil(radius_mm * np.linalg.norm(self._grid.world_to_voxel[:3, :3], axis=1)).astype(np.int64)
        steps = np.indices(2 * reach + 1).reshape(3, -1).T - reach
        # A header's float32 affine must not decide whether a voxel at exactly the radius is in.
        sphere = steps[np.linalg.norm(steps @ self._grid.affine[:3, :3].T, axis=1) <= radius_mm * (1 + 1e-5)]
        centres = np.column_stack(np.unravel_index(self._voxels, self._grid.shape))
        marks = np.full(self._grid.shape, -1, np.int32)
        return self._voxel_mm3 * _union_sizes(connections, self._crossed, self._starts, centres, sphere, marks)

    def surfaces_mm3(self, connections: np.ndarray) -> np.ndarray:
        """For each connection, the volume of all boundary voxels of its regions."""
        lower, higher = np.divmod(connections, self._count)
        sizes = np.diff(self._starts)
        return self._voxel_mm3 * (sizes[lower] + sizes[higher] * (lower != higher))


def boundary(regions: np.ndarray) -> np.ndarray:
    """The voxels of a region that share a face with anything else, the image's edge included."""
    edge = np.zeros(regions.shape, bool)
    for axis in range(3):
        labels, marked = np.moveaxis(regions, axis, 0), np.moveaxis(edge, axis, 0)
        differs = labels[1:] != labels[:-1]
        marked[1:] |= differs
        marked[:-1] |= differs
        marked[[0, -1]] = True
    return edge & (regions >= 0)


@kernel
def _union_sizes(
    connections: np.ndarray,
    crossed: np.ndarray,
    starts: np.ndarray,
    centres: np.ndarray,
    sphere: np.ndarray,
    marks: np.ndarray,
) -> np.ndarray:
    sizes = np.zeros(len(connections))
    for at, connection in enumerate(connections):
        lower, higher = divmod(connection, len(starts) - 1)
        for region, other in ((lower, higher), (higher, lower)):
            for voxel in range(starts[region], starts[region + 1]):
                if not crossed[other >> 3, voxel] & (1 << (other & 7)):
                    continue
                for step in range(len(sphere)):
                    x, y = centres[voxel, 0] + sphere[step, 0], centres[voxel, 1] + sphere[step, 1]
                    z = centres[voxel, 2] + sphere[step, 2]
                    inside = 0 <= x < marks.shape[0] and 0 <= y < marks.shape[1] and 0 <= z < marks.shape[2]
                    if inside and marks[x, y, z] != at:
                        marks[x, y, z] = at
                        sizes[at] += 1
    return sizes
