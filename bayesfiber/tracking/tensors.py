"""Diffusion tensors, by iterated weighted least squares (Veraart et al. 2013)."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from threadpoolctl import threadpool_limits

from bayesfiber.core.parallel import blocks, map_threads
from bayesfiber.tracking.diffusion import DiffusionScan, Gradients

# Above this the signal's decay is far from a tensor's.
TENSOR_B_LIMIT = 1600.0
# With less than ten volumes at b = 1000 would give, noise raises FA by more than a higher shell changes it.
_ENOUGH = np.full(10, 1000.0)
_TISSUE_DIFFUSIVITY = 0.8e-3
_SYMMETRIC = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])


@dataclass(frozen=True, eq=False)
class Tensors:
    """Maps that are 0 outside ``mask``: ``fa``, the diffusivities in mm²/s, and the first eigenvector in RAS+.

    ``definite`` marks the tensors with three positive eigenvalues. Elsewhere FA is clipped to 0–1, and each
    diffusivity at 0.
    """

    fa: np.ndarray
    md: np.ndarray
    ad: np.ndarray
    rd: np.ndarray
    direction: np.ndarray
    definite: np.ndarray
    mask: np.ndarray

    def weighted_directions(self) -> np.ndarray:
        """The first eigenvector times FA, (x, y, z, 3); 0 where the tensor is not positive definite."""
        return self.direction * (self.fa * self.definite)[..., None]

    def high_fa(self) -> float:
        """The FA that a twentieth of the brain exceeds. Its rim, where noise gives any FA, does not count."""
        inner = ndimage.binary_erosion(self.mask) & self.definite
        return float(np.quantile(self.fa[inner if inner.any() else self.mask], 0.95))


def tensor_volumes(gradients: Gradients) -> np.ndarray:
    """The reference volumes, every shell up to the limit, and higher shells until they can carry a tensor."""
    chosen = np.zeros(0, np.int64)
    for shell in gradients.shells():
        bvals = gradients.bvals[chosen]
        # A shell above the limit is there because the tissue may be fixed, and then it loses less signal.
        precise = _precision(bvals) >= _precision(_ENOUGH) or (bvals > TENSOR_B_LIMIT).sum() >= len(_ENOUGH)
        if gradients.bvals[shell].min() <= TENSOR_B_LIMIT or not (precise and gradients.determine_tensor(chosen)):
            chosen = np.append(chosen, shell)
    return np.union1d(np.flatnonzero(gradients.unweighted), chosen)


def _precision(bvals: np.ndarray) -> float:
    """Fisher's information on the diffusivity of tissue, up to the noise level."""
    return float(((bvals * np.exp(-bvals * _TISSUE_DIFFUSIVITY)) ** 2).sum())


def signal_floor(scan: DiffusionScan, mask: np.ndarray) -> float:
    """What stands for a signal of 0 or less, whose logarithm does not exist. It follows the scan's units."""
    return 1e-3 * float(np.median(scan.signal[..., scan.gradients.unweighted][mask].mean(axis=1)))


def fit_tensors(scan: DiffusionScan, mask: np.ndarray, jobs: int | None = None, reweightings: int = 2) -> Tensors:
    """Fit each voxel of the mask: first weighted by its own signal, and then by the last fit's."""
    volumes, voxels = tensor_volumes(scan.gradients), np.flatnonzero(mask)
    design, floor = _design(scan.gradients, volumes), signal_floor(scan, mask)
    products = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
    rows = scan.signal.reshape(mask.size, -1)

    def fit(block: slice) -> tuple[np.ndarray, np.ndarray]:
        logs = np.log(np.maximum(rows[voxels[block]][:, volumes], floor, dtype=float))
        expected = logs
        for _ in range(1 + reweightings):
            # The lowest weight keeps the equations solvable where the signal is gone.
            weights = np.exp(2 * np.maximum(expected - expected.max(axis=1, keepdims=True), -8))
            terms = np.linalg.solve((weights @ products).reshape(-1, 7, 7), ((weights * logs) @ design)[..., None])
            expected = terms[..., 0] @ design.T
        values, vectors = np.linalg.eigh(terms[:, _SYMMETRIC, 0] / 1000)
        return values, vectors[:, :, 2]

    with threadpool_limits(1):
        values, first = map(np.concatenate, zip(*map_threads(fit, blocks(len(voxels), 5000), jobs), strict=True))
    # A signal that does not decay leaves only rounding error, whose FA is arbitrary.
    values[np.abs(values).max(axis=1) < 1e-10] = 0
    fa = np.sqrt(1.5 * values.var(axis=1) / np.maximum((values**2).mean(axis=1), 1e-300)).clip(0, 1)
    md, ad, rd = (scattered(np.maximum(values[:, part].mean(axis=1), 0), mask) for part in ([0, 1, 2], [2], [0, 1]))
    direction, definite = scattered(signed_alike(first), mask), scattered(values[:, 0] > 0, mask) > 0
    return Tensors(scattered(fa, mask), md, ad, rd, direction, definite, mask)


def _design(gradients: Gradients, volumes: np.ndarray) -> np.ndarray:
    """The log signal's weights on the tensor's six terms, in µm²/ms, and on its own value at b = 0."""
    terms = gradients.quadratic_terms(volumes) * [1, 2, 2, 1, 2, 1]
    # A reference volume with a b-value and no direction is taken as weighted equally all round.
    terms[~terms.any(axis=1)] = np.array([1, 0, 0, 1, 0, 1]) / 3
    return np.column_stack([-gradients.bvals[volumes, None] / 1000 * terms, np.ones(len(volumes))])


def signed_alike(axes: np.ndarray) -> np.ndarray:
    """Axes (..., 3) turned into one half of the sphere, so that rounding does not decide where a streamline starts."""
    return np.where((axes @ [0.53, 0.59, 0.61] < 0)[..., None], -axes, axes)


def scattered(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """A float32 volume with these values in the mask, and 0 around it."""
    volume = np.zeros(mask.shape + values.shape[1:], np.float32)
    volume[mask] = values
    return volume
