"""Marchenko–Pastur PCA (Veraart et al. 2016) on overlapping patches."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from threadpoolctl import threadpool_limits

from bayesfiber.core.errors import InputError
from bayesfiber.core.progress import stage
from bayesfiber.core.streaming import map_stream
from bayesfiber.tracking.diffusion import DiffusionScan

Column = tuple[slice, slice]


def denoise(scan: DiffusionScan, mask: np.ndarray, jobs: int | None = None) -> None:
    """Remove the noise components inside the mask, in place, holding one slab of patches beside the scan.

    Each decomposition serves its whole patch, and a voxel takes the weighted mean of its patches (Manjón et al.
    2013). So patches can stand half a width apart, which needs at least 27 times fewer decompositions than one a voxel.
    """
    widths, signal = _patch_widths(scan), scan.signal
    xs, ys, zs = (_starts(size, width) for size, width in zip(mask.shape, widths, strict=True))
    columns = [(slice(x, x + widths[0]), slice(y, y + widths[1])) for x in xs for y in ys]
    columns = [column for column in columns if mask[column].any()]
    slab: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def clean(column: Column) -> tuple[np.ndarray, np.ndarray]:
        wanted = [z for z in zs if mask[column][:, :, z : z + widths[2]].any()]
        return _clean_column(signal[column], wanted, widths[2])

    def finish_planes(before: int) -> None:
        for x in [x for x in slab if x < before]:
            sums, weights = slab.pop(x)
            np.divide(sums, weights[..., None], out=signal[x], where=mask[x, ..., None])

    with stage("Denoising", len(columns)) as advance, threadpool_limits(1):
        for (across, along), (sums, weights) in zip(columns, map_stream(clean, columns, jobs), strict=True):
            # The columns come in order, so none that is still to be read reaches these planes.
            finish_planes(across.start)
            for x, plane in enumerate(sums, across.start):
                if x not in slab:
                    slab[x] = np.zeros_like(signal[x]), np.zeros(mask.shape[1:], np.float32)
                slab[x][0][along] += plane
                slab[x][1][along] += weights
            advance(1)
    finish_planes(len(mask))


def _patch_widths(scan: DiffusionScan) -> list[int]:
    """The smallest odd cube, from 5 on, with more voxels than there are volumes; cut to the scan's size."""
    *shape, volumes = scan.signal.shape
    for width in range(5, max(*shape, 5) + 2, 2):
        if np.prod(widths := [min(width, size) for size in shape]) > volumes + 1:
            return widths
    raise InputError(f"{scan.name}: it has too few voxels across to be denoised. Give --no-denoise.")


def _starts(size: int, width: int) -> list[int]:
    return [*range(0, size - width, (width + 1) // 2), size - width]


def _clean_column(signal: np.ndarray, starts: list[int], depth: int) -> tuple[np.ndarray, np.ndarray]:
    """Over the patches that start at these heights: each voxel's weighted sum of estimates, and its weight."""
    layers = np.ascontiguousarray(np.moveaxis(signal, 2, 0))
    windows = np.moveaxis(sliding_window_view(layers, depth, axis=0), -1, 1)
    patches, ranks = _signal_part(windows[starts].reshape(len(starts), -1, signal.shape[3]))
    # A patch with fewer components has kept less noise.
    shares = (1 / (1 + ranks)).astype(np.float32)
    patches *= shares[:, None, None]
    patches = patches.reshape(len(starts), depth, *layers.shape[1:])
    sums, weights = np.zeros_like(layers), np.zeros(len(layers), np.float32)
    for layer in range(depth):
        sums[np.add(starts, layer)] += patches[:, layer]
        weights[np.add(starts, layer)] += shares
    return np.moveaxis(sums, 0, 2), weights


def _signal_part(patches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Patches (patches, voxels, volumes) without their noise components, and how many components each keeps."""
    # Voxels that a mask has blanked hold no noise, and would make the rest look quieter than it is.
    measured = patches.any(axis=2, keepdims=True)
    voxels = measured.sum(axis=1)
    mean = patches.sum(axis=1, keepdims=True) / np.maximum(voxels, 1).astype(np.float32)[:, None]
    # Double precision, because the signal's eigenvalues can be 10⁷ times the noise's.
    centred = np.multiply(patches - mean, measured, dtype=float)
    values, vectors = np.linalg.eigh(centred.swapaxes(1, 2) @ centred)
    ranks = _signal_ranks(values[:, ::-1], voxels - 1)
    kept = vectors[:, :, ::-1][:, :, : ranks.max()] * (np.arange(ranks.max()) < ranks[:, None, None])
    return (centred @ kept @ kept.swapaxes(1, 2)).astype(np.float32) + mean, ranks


def _signal_ranks(values: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """The fewest components that leave the falling eigenvalues no wider spread than noise of their mean would be.

    The ratio of the matrix's sides is that of Cordero-Grande et al. (2019), as in MRtrix3.
    """
    volumes, kept = values.shape[1], np.arange(values.shape[1])
    shorter, longer = np.clip(freedom, 1, volumes), np.maximum(freedom, volumes)
    values = np.maximum(values, 0) * (kept < shorter)
    left = np.maximum(shorter - kept, 1)
    mean = np.cumsum(values[:, ::-1], axis=1)[:, ::-1] / left
    spread = values - np.take_along_axis(values, shorter - 1, axis=1)
    return (spread <= 4 * np.sqrt(left / (longer - kept)) * mean).argmax(axis=1)
