"""Diffusion tensors, by DIPY's weighted least squares."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesfiber.core.parallel import blocks, map_threads
from bayesfiber.tracking.diffusion import DiffusionScan, Gradients

# Above this the signal's decay is far from a tensor's.
TENSOR_B_LIMIT = 1600.0


@dataclass(frozen=True, eq=False)
class Tensors:
    """Maps that are 0 outside ``mask``: ``fa``, ``md`` in mm²/s, and the first eigenvector (x, y, z, 3) in RAS+.

    ``definite`` marks the tensors with three positive eigenvalues. Elsewhere FA is clipped to 0–1, and MD at 0.
    """

    fa: np.ndarray
    md: np.ndarray
    direction: np.ndarray
    definite: np.ndarray
    mask: np.ndarray


def tensor_volumes(gradients: Gradients) -> np.ndarray:
    """The volumes with b = 0, every shell up to the limit, and as many more shells as a tensor needs."""
    chosen = np.zeros(0, np.int64)
    for shell in gradients.shells():
        if gradients.bvals[shell].min() <= TENSOR_B_LIMIT or not gradients.determine_tensor(chosen):
            chosen = np.append(chosen, shell)
    return np.union1d(np.flatnonzero(gradients.bvals == 0), chosen)


def dipy_table(gradients: Gradients, volumes: np.ndarray) -> Any:
    """Some volumes as DIPY's gradient table."""
    from dipy.core.gradients import gradient_table

    return gradient_table(gradients.bvals[volumes], bvecs=gradients.directions[volumes], b0_threshold=0)


def signal_floor(scan: DiffusionScan, mask: np.ndarray) -> float:
    """What stands for a signal of 0 or less, whose logarithm does not exist. It follows the scan's units."""
    return 1e-3 * float(np.median(scan.signal[..., scan.gradients.bvals == 0][mask].mean(axis=1)))


def fit_tensors(scan: DiffusionScan, mask: np.ndarray, jobs: int | None = None) -> Tensors:
    """Fit each voxel of the mask."""
    from dipy.reconst import dti

    volumes, voxels = tensor_volumes(scan.gradients), np.flatnonzero(mask)
    design, floor = dti.design_matrix(dipy_table(scan.gradients, volumes)), signal_floor(scan, mask)
    rows = scan.signal.reshape(mask.size, -1)

    def fit(block: slice) -> tuple[np.ndarray, np.ndarray]:
        signal = np.maximum(rows[voxels[block]][:, volumes], floor, dtype=float)
        # DIPY's own eigenvalues are already clipped, which would hide the tensors that are not positive definite.
        terms, _ = dti.wls_fit_tensor(design, signal, return_lower_triangular=True)
        values, vectors = np.linalg.eigh(dti.from_lower_triangular(terms[:, :6]))
        return values, vectors[:, :, 2]

    values, first = map(np.concatenate, zip(*map_threads(fit, blocks(len(voxels), 5000), jobs), strict=True))
    # A signal that does not decay leaves only rounding error, whose FA is arbitrary.
    values[np.abs(values).max(axis=1) < 1e-10] = 0
    fa = np.clip(np.nan_to_num(dti.fractional_anisotropy(values)), 0, 1)
    md = np.maximum(values.mean(axis=1), 0)
    fa, md, first, definite = (scattered(part, mask) for part in (fa, md, signed_alike(first), values[:, 0] > 0))
    return Tensors(fa, md, first, definite > 0, mask)


def signed_alike(axes: np.ndarray) -> np.ndarray:
    """Axes (..., 3) turned into one half of the sphere, so that rounding does not decide where a streamline starts."""
    return np.where((axes @ [0.53, 0.59, 0.61] < 0)[..., None], -axes, axes)


def scattered(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """A float32 volume with these values in the mask, and 0 around it."""
    volume = np.zeros(mask.shape + values.shape[1:], np.float32)
    volume[mask] = values
    return volume
