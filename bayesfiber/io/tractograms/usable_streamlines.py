"""Drop the streamlines that no analysis can use."""

from dataclasses import replace

import numpy as np

from bayesfiber.core.kernel import kernel
from bayesfiber.core.tractogram import Tractogram

# Farther points are garbage, and following a segment to one would take hours.
MAX_COORDINATE_MM = 1e6
FAULTS = (
    "streamlines with fewer than two points",
    "streamlines with NaN, infinite or impossibly far points",
    "streamlines of zero length",
)
_SOUND, _SHORT, _NOT_FINITE, _NO_LENGTH = range(4)


def drop_faulty(tracts: Tractogram) -> tuple[Tractogram, np.ndarray]:
    """The usable streamlines, with their ``index`` unchanged, and how many had each of ``FAULTS``."""
    faults = _faults(tracts.points.reshape(-1), tracts.offsets)
    counts = np.bincount(faults, minlength=len(FAULTS) + 1)[1:]
    if not counts.any():
        return tracts, counts
    dropped = tracts.index[faults != _SOUND]
    groups = {name: group[~np.isin(group, dropped)] for name, group in tracts.groups.items()}
    return replace(tracts.select(faults == _SOUND), groups=groups), counts


@kernel
def _faults(coordinates: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    faults = np.zeros(len(offsets) - 1, np.uint8)
    for line in range(len(faults)):
        values = coordinates[3 * offsets[line] : 3 * offsets[line + 1]]
        near = True
        for position in range(len(values)):
            near &= abs(values[position]) <= np.float32(MAX_COORDINATE_MM)
        moved = 3
        while moved < len(values) and values[moved] == values[moved - 3]:
            moved += 1
        if len(values) < 6:
            faults[line] = _SHORT
        elif not near:
            faults[line] = _NOT_FINITE
        elif moved == len(values):
            faults[line] = _NO_LENGTH
    return faults
