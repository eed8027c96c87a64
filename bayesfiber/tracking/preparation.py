"""The brain mask, and regions on its grid."""

import numpy as np
from scipy import ndimage

from bayesfiber.core.brain_size import scale_for
from bayesfiber.core.errors import InputError
from bayesfiber.core.image import Grid, Image
from bayesfiber.core.notes import note
from bayesfiber.tracking.diffusion import DiffusionScan


def brain_mask(scan: DiffusionScan) -> np.ndarray:
    """Otsu's threshold on the smoothed mean of the weighted volumes, where fluid is no brighter than tissue."""
    measured = has_signal(scan)
    mean = ndimage.median_filter(scan.signal.mean(axis=3, where=~scan.gradients.unweighted), 3)
    # A few bright voxels would otherwise be one of Otsu's two classes.
    mean = np.minimum(mean, np.quantile(mean[measured], 0.99))
    bright = mean > _otsu(mean) if np.ptp(mean) else measured
    if bright.all() or not bright.any() or mean[~bright].mean() > mean[bright].mean() / 2:
        note(f"{scan.name}: it has no dark background, so every voxel with signal counts as brain.")
        return measured
    # Deep tissue lies far from the coils and is darker; the threshold itself would cut into it.
    bright = mean > 0.75 * mean[bright].min() + 0.25 * mean[~bright].mean()
    parts, _ = ndimage.label(bright)
    sizes = np.bincount(parts.ravel())
    mask = bright & (sizes >= sizes[1:].max() / 10)[parts]
    # The ventricles are dark, and where the scan cuts through them they are closed only within slices.
    for index in range(mask.shape[2]):
        mask[:, :, index] = ndimage.binary_fill_holes(mask[:, :, index])
    return mask & measured


def _otsu(values: np.ndarray) -> float:
    """The threshold that parts the two classes best. DIPY's would cost a second to import."""
    counts, edges = np.histogram(values, 256)
    below, sums = np.cumsum(counts)[:-1].astype(float), np.cumsum(counts * edges[1:].astype(float))
    between = (sums[:-1] - sums[-1] * below / values.size) ** 2 / np.maximum(below * (values.size - below), 1)
    return float(edges[1 + between.argmax()])


def size_against_adult(mask: np.ndarray, grid: Grid) -> float:
    """The brain's length serves and not its volume, because scans are often cut short above or below."""
    low, high = np.quantile(np.argwhere(mask), [0.002, 0.998], axis=0)
    return scale_for(float(((high - low + 1) * grid.voxel_size_mm).max()))


def has_signal(scan: DiffusionScan) -> np.ndarray:
    """Voxels whose mean without weighting is above 0."""
    measured = scan.signal[..., scan.gradients.unweighted].mean(axis=3) > 0
    if not measured.any():
        raise InputError(f"{scan.name}: its volumes with b = 0 are blank. Check the scan and its b-values.")
    return measured


def region_on_grid(region: Image, grid: Grid, scan_name: str) -> np.ndarray:
    """The voxels of ``grid`` whose centres lie in a region."""
    check_overlap(region, grid, scan_name)
    to_region = region.grid.world_to_voxel @ grid.affine
    return ndimage.affine_transform(region.data, to_region, output_shape=grid.shape, order=0, mode="grid-constant") > 0


def check_overlap(region: Image, grid: Grid, scan_name: str) -> None:
    """Refuse a region that lies mostly outside the scan."""
    centres = np.argwhere(region.data > 0) @ region.grid.affine[:3, :3].T + region.grid.affine[:3, 3]
    if (outside := (grid.flat_index(centres) < 0).mean()) > 0.5:
        raise InputError(
            f"{region.name}: {outside:.0%} of it lies outside {scan_name}. They are in different spaces; "
            "register one to the other."
        )
