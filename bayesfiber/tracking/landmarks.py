"""Pick out, by position alone, the streamlines that anyone can check a whole-brain tractogram by."""

import numpy as np


def landmark_fibers(curves: np.ndarray, brain_mm: np.ndarray) -> dict[str, np.ndarray]:
    """Masks over curves (fibers, nodes, 3), given points (n, 3) that fill a brain lying roughly along RAS+.

    ``commissural`` ones join the hemispheres above the brainstem, as the corpus callosum does. ``left`` and
    ``right`` ones climb from low near the midline to the top of one hemisphere, as the corticospinal tracts do.
    """
    low, high = np.quantile(brain_mm, [0.005, 0.995], axis=0)
    ends = (curves[:, [0, -1]] - low) / np.maximum(high - low, 1e-9)
    ends = np.take_along_axis(ends, ends[:, :, 2].argsort(axis=1)[..., None], axis=1)
    side, height = ends[:, :, 0] - 0.5, ends[:, :, 2]
    climbing = (height[:, 0] < 0.35) & (np.abs(side[:, 0]) < 0.15) & (height[:, 1] > 0.7)
    crossing = (side[:, 0] * side[:, 1] < 0) & (np.abs(side).min(axis=1) > 0.04) & (height[:, 0] > 0.35)
    return {"commissural": crossing, "left": climbing & (side[:, 1] < 0), "right": climbing & (side[:, 1] > 0)}
