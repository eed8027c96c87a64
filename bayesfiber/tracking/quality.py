"""Checks of a scan and its gradient table."""

import numpy as np
import pandas as pd
from scipy import ndimage

from bayesfiber.tracking.diffusion import DiffusionScan, Gradients
from bayesfiber.tracking.tensors import TENSOR_B_LIMIT, signal_floor

DROP_OUT = 0.25
"""A slice has dropped out if it is this much darker than its other volumes predict."""

_FULL_SHELL = 10
Model = tuple[np.ndarray, np.ndarray, np.ndarray]


def misplaced_volumes(scan: DiffusionScan, mask: np.ndarray) -> np.ndarray:
    """Volumes listed with a b of 500 or more that are nearly as bright as the mean of those listed with 0."""
    bvals, brightness = scan.gradients.bvals, scan.signal.mean(axis=(0, 1, 2), where=mask[..., None], dtype=float)
    strong = (bvals >= 500) & ~scan.gradients.unweighted
    if not strong.any():
        return np.zeros(0, np.int64)
    # Fixed tissue decays little, so a weighted volume must also stand out from its fellows, or outshine b = 0.
    unweighted, typical = (
        brightness[scan.gradients.unweighted].mean(),
        np.median(brightness[bvals <= bvals[strong].min() + 100]),
    )
    odd = (brightness > 0.95 * unweighted) & (brightness > 1.1 * typical)
    return np.flatnonzero(strong & (odd | (brightness > 1.05 * unweighted)))


def direction_agreement(scan: DiffusionScan, mask: np.ndarray, shell: np.ndarray) -> float:
    """How well directions explain the signal where it varies most: a median F ratio, near 1 for another scan's table.

    NaN where the shell is too small to tell.
    """
    if len(shell) < 10 or not scan.gradients.determine_tensor(shell):
        return np.nan
    signal = scan.signal[mask][:, shell]
    signal = signal[np.argsort(signal.std(axis=1))[-max(len(signal) // 20, 1) :]]
    logs = np.log(np.maximum(signal, signal_floor(scan, mask)), dtype=float)
    terms = scan.gradients.quadratic_terms(shell)
    residual = ((logs - logs @ terms @ np.linalg.pinv(terms)) ** 2).sum(axis=1)
    explained = len(shell) * logs.var(axis=1) - residual
    return float(np.median(explained / 5 / np.maximum(residual / (len(shell) - 6), 1e-12)))


def dropped_slices(scan: DiffusionScan, mask: np.ndarray) -> pd.DataFrame:
    """Slices far darker than the rest of their shell predicts: ``volume``, ``axis``, ``slice`` and ``loss``.

    A header need not say along which axis slices were taken. A dark slice barely shows along the other two, so all
    three are tried. Axes and slices are numbered as in the scan's file.
    """
    floor, found = signal_floor(scan, mask), []
    # Eddy currents shift the brain's edge from volume to volume, which would darken the outermost slices.
    mask = ndimage.binary_erosion(mask, iterations=2, border_value=1)
    sums = np.zeros((3, max(mask.shape), scan.signal.shape[3]))
    for x, (plane, inside) in enumerate(zip(scan.signal, mask, strict=True)):
        logs = np.log(np.maximum(plane, floor)) * inside[..., None]
        sums[0, x] = logs.sum(axis=(0, 1))
        sums[1, : mask.shape[1]] += logs.sum(axis=1)
        sums[2, : mask.shape[2]] += logs.sum(axis=0)
    models = _drop_out_models(scan.gradients)
    to_stored = np.rint(scan.stored.world_to_voxel @ scan.grid.affine).astype(int)
    for axis in range(3):
        sizes = mask.sum(axis=tuple({0, 1, 2} - {axis}))
        stored = int(np.abs(to_stored[:3, axis]).argmax())
        slices = np.flatnonzero(sizes >= max(50, sizes.max() / 5))
        means = sums[axis, slices] / sizes[slices, None]
        for index, logs in zip(slices, means - _misfit(models, means, scan.gradients), strict=True):
            number = to_stored[stored, axis] * index + to_stored[stored, 3]
            for volume, loss in _dark_volumes(models, logs):
                found.append((volume, stored, number, loss))
    table = pd.DataFrame(found, columns=["volume", "axis", "slice", "loss"])
    if len(table):
        table = table[table["axis"] == table.loc[table["loss"].idxmax(), "axis"]]
    return table.sort_values(["volume", "slice"], ignore_index=True)


def _drop_out_models(gradients: Gradients) -> list[Model]:
    """Each set of volumes that predict one another, their terms, and those of them that this set judges.

    A full shell has a tensor's pattern. The sparse shells of a q-space grid share one that changes smoothly with b.
    """
    reference, weighted = np.flatnonzero(gradients.unweighted), np.flatnonzero(~gradients.unweighted)
    models, sparse = [(reference, np.ones((len(reference), 1)), reference)], []
    for shell in gradients.shells():
        if len(shell) >= _FULL_SHELL and gradients.determine_tensor(shell):
            models.append((shell, gradients.quadratic_terms(shell), shell))
        else:
            sparse.append(shell)
    if sparse and len(weighted) < 3 * _FULL_SHELL:
        return models + [(shell, np.ones((len(shell), 1)), shell) for shell in sparse]
    if sparse:
        b, pattern = gradients.bvals[weighted, None] / gradients.bvals.max(), gradients.quadratic_terms(weighted)
        terms = np.hstack([pattern * np.sqrt(b), pattern * b, b**0, b**1.5, b**2])
        models.append((weighted, terms, np.concatenate(sparse)))
    return models


def _misfit(models: list[Model], means: np.ndarray, gradients: Gradients) -> np.ndarray:
    """What all slices (slices, volumes) share and no model predicts, at b-values too high for a tensor's pattern."""
    misfit = np.zeros(means.shape[1])
    for volumes, terms, judged in models if len(means) else ():
        if gradients.bvals[volumes].max() > TENSOR_B_LIMIT:
            usual = np.median(means[:, volumes] - means[:, volumes] @ terms @ np.linalg.pinv(terms), axis=0)
            misfit[judged] = usual[np.searchsorted(volumes, judged)]
    return misfit


def _dark_volumes(models: list[Model], logs: np.ndarray) -> list[tuple[int, float]]:
    """Set aside, one by one, the volumes whose mean log signal falls far under what the others give."""
    dark = []
    for volumes, terms, judged in models:
        while len(volumes) > terms.shape[1] + 2 * (terms.shape[1] > 1):
            hat = terms @ np.linalg.pinv(terms)
            residual, freedom = logs[volumes] - hat @ logs[volumes], np.maximum(1 - np.diag(hat), 0.05)
            worst = int(np.argmin(residual / np.sqrt(freedom)))
            if (loss := -np.expm1(residual[worst] / freedom[worst])) < DROP_OUT:
                break
            if volumes[worst] in judged:
                dark.append((int(volumes[worst]), float(loss)))
            volumes, terms = np.delete(volumes, worst), np.delete(terms, worst, axis=0)
    return dark
