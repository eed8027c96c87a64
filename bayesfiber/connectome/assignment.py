"""Give streamlines, or pieces of them, to pairs of regions.

A connection is the number ``lower * regions + higher``, from the two regions' positions; -1 is none.
"""

from dataclasses import replace

import numpy as np

from bayesfiber.core.image import Parcellation
from bayesfiber.core.kernel import kernel
from bayesfiber.core.tractogram import Tractogram, offsets_from_sizes
from bayesfiber.core.traversal import crossings


class RadialSearch:
    """Finds the region whose voxel centre is nearest to a point, within a radius, as ``tck2connectome`` does."""

    def __init__(self, parcellation: Parcellation, radius_mm: float) -> None:
        grid = parcellation.grid
        self._regions, self._grid, self._radius_mm = parcellation.regions, grid, radius_mm
        reach = np.ceil(radius_mm * np.linalg.norm(grid.world_to_voxel[:3, :3], axis=1) + 0.5).astype(int)
        steps = np.indices(2 * reach + 1).reshape(3, -1).T - reach
        self._steps = np.ascontiguousarray(steps[np.argsort(np.linalg.norm(self._in_mm(steps), axis=1), kind="stable")])

    def regions_at(self, points_mm: np.ndarray) -> np.ndarray:
        """The position of each point's region, or -1."""
        places = self._grid.to_voxels(points_mm)
        voxels = np.floor(places + 0.5).astype(np.int64)
        steps_mm = self._in_mm(self._steps)
        return _nearest(voxels, self._in_mm(places - voxels), self._regions, self._steps, steps_mm, self._radius_mm)

    def _in_mm(self, steps: np.ndarray) -> np.ndarray:
        return steps @ self._grid.affine[:3, :3].T


def connections_by_ends(
    tracts: Tractogram, parcellation: Parcellation, search: RadialSearch | None = None
) -> np.ndarray:
    """Each streamline's connection, from the voxels of its two ends. ``search`` places the ends that are in none."""
    rows = np.column_stack([tracts.offsets[:-1], tracts.offsets[1:] - 1]).ravel()
    regions = _regions_at(tracts.points, rows, parcellation.grid.world_to_voxel, parcellation.regions)
    if search is not None:
        regions[regions < 0] = search.regions_at(tracts.points[rows[regions < 0]].astype(float))
    first, last = regions.reshape(-1, 2).T
    lower, higher = np.minimum(first, last), np.maximum(first, last)
    return np.where(lower >= 0, lower * len(parcellation.ids) + higher, -1)


def cut_at_regions(tracts: Tractogram, parcellation: Parcellation) -> tuple[Tractogram, np.ndarray]:
    """One piece for each pair of regions that a streamline passes, and its connection.

    The piece is the longest stretch that starts in one region and ends in the other. It keeps its streamline's
    ``index`` and values.
    """
    visits = crossings(tracts, parcellation.grid)
    regions = np.where(visits.voxels >= 0, parcellation.regions.ravel()[visits.voxels], -1)
    line, connection, bounds_mm = _stretches(regions, visits.lengths_mm, visits.offsets, len(parcellation.ids))

    steps = np.linalg.norm(np.diff(tracts.points, axis=0).astype(float), axis=1)
    steps[tracts.offsets[1:-1] - 1] = 0
    arc = np.concatenate([[0], np.cumsum(steps)])
    first, last = tracts.offsets[line, None], tracts.offsets[line + 1, None] - 1
    at = np.minimum(arc[first] + bounds_mm, arc[last])
    before = np.column_stack([np.searchsorted(arc, at[:, 0], "right"), np.searchsorted(arc, at[:, 1], "left")]) - 1
    before = np.clip(before, first, last - 1)
    before[:, 1] = before.max(axis=1)
    share = np.clip((at - arc[before]) / np.maximum(steps[before], 1e-12), 0, 1)[:, :, None]
    ends = (1 - share) * tracts.points[before] + share * tracts.points[before + 1]

    sizes = before[:, 1] - before[:, 0] + 2
    offsets = offsets_from_sizes(sizes)
    rows = np.repeat(before[:, 0] - offsets[:-1], sizes) + np.arange(offsets[-1])
    points = np.take(tracts.points, rows, axis=0)
    points[offsets[:-1]], points[offsets[1:] - 1] = ends[:, 0], ends[:, 1]
    per_point = {name: values[rows] for name, values in tracts.per_point.items()}
    per_streamline = {name: values[line] for name, values in tracts.per_streamline.items()}
    pieces = replace(tracts, points=points, offsets=offsets, index=tracts.index[line])
    return replace(pieces, per_point=per_point, per_streamline=per_streamline), connection


@kernel
def _regions_at(points: np.ndarray, rows: np.ndarray, to_voxel: np.ndarray, regions: np.ndarray) -> np.ndarray:
    found = np.full(len(rows), -1)
    for at, row in enumerate(rows):
        voxel, inside = 0, True
        for axis in range(3):
            place = to_voxel[axis, 3] + 0.5
            for term in range(3):
                place += to_voxel[axis, term] * points[row, term]
            inside &= 0 <= place < regions.shape[axis]
            voxel = voxel * regions.shape[axis] + int(place)
        if inside:
            found[at] = regions.flat[voxel]
    return found


@kernel
def _nearest(
    voxels: np.ndarray, off_mm: np.ndarray, regions: np.ndarray, steps: np.ndarray, steps_mm: np.ndarray, radius: float
) -> np.ndarray:
    """Each point lies ``off_mm`` from the centre of its voxel. The steps come shortest first."""
    found, lengths = np.full(len(voxels), -1), np.sqrt((steps_mm**2).sum(axis=1))
    for point in range(len(voxels)):
        u, v, w = off_mm[point, 0], off_mm[point, 1], off_mm[point, 2]
        best, slack = radius, (u * u + v * v + w * w) ** 0.5
        for step in range(len(steps)):
            if lengths[step] - slack > best:
                break
            x, y = voxels[point, 0] + steps[step, 0], voxels[point, 1] + steps[step, 1]
            z = voxels[point, 2] + steps[step, 2]
            inside = 0 <= x < regions.shape[0] and 0 <= y < regions.shape[1] and 0 <= z < regions.shape[2]
            if inside and regions[x, y, z] >= 0:
                gap = (
                    (steps_mm[step, 0] - u) ** 2 + (steps_mm[step, 1] - v) ** 2 + (steps_mm[step, 2] - w) ** 2
                ) ** 0.5
                if gap < best:
                    best, found[point] = gap, regions[x, y, z]
    return found


@kernel
def _stretches(
    regions: np.ndarray, lengths_mm: np.ndarray, offsets: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The streamline, connection and arc positions of each piece."""
    lines, connections, bounds = [0][:0], [0][:0], [0.0][:0]
    enters, leaves = np.zeros(count), np.zeros(count)
    latest_line, passed = np.full(count, -1), np.zeros(count, np.int64)
    for line in range(len(offsets) - 1):
        found, arc = 0, 0.0
        for visit in range(offsets[line], offsets[line + 1]):
            # Cuts fall mid-way through a voxel, safely inside the region; a streamline's own ends stay.
            region, middle = regions[visit], arc + lengths_mm[visit] / 2
            arc += lengths_mm[visit]
            if region < 0:
                continue
            if latest_line[region] != line:
                latest_line[region], passed[found] = line, region
                enters[region] = 0.0 if visit == offsets[line] else middle
                found += 1
            leaves[region] = arc if visit == offsets[line + 1] - 1 else middle
        for later in range(found):
            for earlier in range(later):
                a, b = passed[earlier], passed[later]
                if leaves[a] - enters[b] > leaves[b] - enters[a]:
                    a, b = b, a
                lines.append(line)
                connections.append(min(a, b) * count + max(a, b))
                bounds.append(enters[a])
                bounds.append(leaves[b])
    return np.array(lines), np.array(connections), np.array(bounds).reshape(-1, 2)
