"""Give streamlines, or pieces of them, to pairs of regions.

A connection is the number ``lower * regions + higher``, from the two regions' positions; -1 is none.
"""

from dataclasses import replace

import numpy as np

from bayesfiber.core.image import Parcellation
from bayesfiber.core.kernel import kernel
from bayesfiber.core.tractogram import Tractogram, offsets_from_sizes
from bayesfiber.core.traversal import crossings


def connections_by_ends(tracts: Tractogram, parcellation: Parcellation) -> np.ndarray:
    """Each streamline's connection, from the voxels of its two ends."""
    voxels = parcellation.grid.flat_index(tracts.ends.reshape(-1, 3).astype(float))
    first, last = np.where(voxels >= 0, parcellation.regions.ravel()[voxels], -1).astype(np.int64).reshape(-1, 2).T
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
