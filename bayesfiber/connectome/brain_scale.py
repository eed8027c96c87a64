"""Measure the brain that a parcellation and its streamlines come from."""

import numpy as np

from bayesfiber.core.brain_size import scale_for
from bayesfiber.core.image import Parcellation
from bayesfiber.core.streaming import EvenSample
from bayesfiber.io.tractograms.streams import TractSource

_WHOLE_BRAIN_REGIONS, _OVERSHOOT = 20, 1.15
_FINEST_HUMAN_VOXEL_MM, _BRAIN_SHARE_OF_IMAGE = 0.5, 0.8


def brain_scale(parcellation: Parcellation, source: TractSource) -> float:
    """The brain's size against an adult's. Regions that span little may be a small brain, or part of a large one."""
    size = parcellation.grid.voxel_size_mm
    labelled = parcellation.regions >= 0
    voxels = [np.ptp(np.flatnonzero(labelled.any(axis=others))) + 1 for others in ((1, 2), (0, 2), (0, 1))]
    length_mm = float((size * voxels).max())
    if scale_for(length_mm) == 1:
        return 1.0
    if len(parcellation.ids) >= _WHOLE_BRAIN_REGIONS and _span_mm(source) <= _OVERSHOOT * length_mm:
        return scale_for(length_mm)
    if size.min() >= _FINEST_HUMAN_VOXEL_MM:
        return 1.0
    return scale_for(max(length_mm, _BRAIN_SHARE_OF_IMAGE * (size * parcellation.grid.shape).max()))


def _span_mm(source: TractSource) -> float:
    sample = EvenSample(4000)
    for chunk in source.chunks(1_000_000, again=True):
        sample.add(chunk)
    points = sample.tracts().points
    return float(np.ptp(np.quantile(points, [0.002, 0.998], axis=0), axis=0).max()) if len(points) else 0.0
