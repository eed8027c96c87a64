"""Orientation distributions from one shell: Q-ball for GFA, and spherical deconvolution for the fibers."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage, special

from bayesfiber.core.errors import InputError
from bayesfiber.core.parallel import blocks
from bayesfiber.core.progress import stage
from bayesfiber.tracking.diffusion import DiffusionScan, Gradients
from bayesfiber.tracking.tensors import Tensors, scattered, signal_floor, signed_alike

MAX_PEAKS = 3
MIN_DIRECTIONS = 12
_WEAKEST_PEAK, _WEAKEST_DIRECTION, _PEAK_SEPARATION_DEGREES = 0.3, 0.1, 25
_RESPONSE_VOXELS = 300
_QBALL_SMOOTHING = 0.006


@dataclass(frozen=True, eq=False)
class FiberOdfs:
    """Spherical harmonics (voxels, terms) of the voxels of a mask, with the DIPY model that defines them."""

    coefficients: np.ndarray
    model: Any

    def peaks(self) -> np.ndarray:
        """Up to three directions for each voxel, (voxels, 3, 3): the strongest first, and zeros for the absent."""
        from dipy.data import default_sphere
        from dipy.direction import peak_directions

        sphere = default_sphere.subdivide(n=1)
        basis = self._basis(sphere)
        found = np.zeros((len(self.coefficients), MAX_PEAKS, 3), np.float32)
        for block in blocks(len(found), 2000):
            for row, odf in zip(found[block], np.maximum(self.coefficients[block] @ basis.T, 0), strict=True):
                directions, _, _ = peak_directions(
                    odf, sphere, relative_peak_threshold=_WEAKEST_PEAK, min_separation_angle=_PEAK_SEPARATION_DEGREES
                )
                row[: len(directions)] = directions[:MAX_PEAKS]
        return signed_alike(found)

    def amplitudes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each ODF as bytes (voxels, axes), 255 at its top and 0 under a tenth of that; and the axes (axes, 3)."""
        from dipy.data import default_sphere

        basis = self._basis(default_sphere)
        found = np.zeros((len(self.coefficients), len(basis)), np.uint8)
        for block in blocks(len(found), 10_000):
            odfs = self.coefficients[block] @ basis.T
            odfs /= np.maximum(odfs.max(axis=1, keepdims=True), 1e-30)
            found[block] = np.where(odfs >= _WEAKEST_DIRECTION, np.rint(255 * odfs), 0)
        return found, np.array(default_sphere.vertices)

    def _basis(self, sphere: Any) -> np.ndarray:
        with _any_basis():
            return self.model.sampling_matrix(sphere)


def odf_shell(gradients: Gradients) -> np.ndarray:
    """The shell with the most directions; of shells that have nearly as many, the one with the highest b."""
    shells = gradients.shells()
    counts = np.array([gradients.distinct(shell) for shell in shells])
    return shells[np.flatnonzero(counts >= 0.9 * counts.max())[-1]]


def generalised_fa(scan: DiffusionScan, mask: np.ndarray) -> np.ndarray:
    """The GFA map of the regularised Q-ball ODF (Descoteaux et al. 2007)."""
    shell = odf_shell(scan.gradients)
    directions = scan.gradients.distinct(shell)
    order = 8 if directions >= 60 else 6 if directions >= 28 else 4 if directions >= 15 else 2
    basis, degrees = _harmonics(scan.gradients.directions[shell], order)
    penalty = np.diag(_QBALL_SMOOTHING * (degrees * (degrees + 1.0)) ** 2)
    to_odf = special.eval_legendre(degrees, 0)[:, None] * np.linalg.solve(basis.T @ basis + penalty, basis.T)
    rows, voxels, floor = scan.signal.reshape(mask.size, -1), np.flatnonzero(mask), signal_floor(scan, mask)
    gfa = np.zeros(len(voxels))
    for block in blocks(len(voxels), 20_000):
        power = (np.maximum(rows[voxels[block]][:, shell], floor) @ to_odf.T) ** 2
        gfa[block] = np.sqrt(power[:, 1:].sum(axis=1) / power.sum(axis=1))
    return scattered(gfa, mask)


def _harmonics(directions: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Real, even, orthonormal spherical harmonics (directions, terms), and each term's degree."""
    degree, m = np.array([(n, m) for n in range(0, order + 1, 2) for m in range(-n, n + 1)]).T
    turn, size = np.arctan2(directions[:, 1:2], directions[:, :1]), np.abs(m)
    scale = (2 * degree + 1) / (4 * np.pi) * special.factorial(degree - size) / special.factorial(degree + size)
    wave = np.where(m < 0, np.sin(size * turn), np.cos(size * turn)) * np.where(m == 0, 1, np.sqrt(2))
    return np.sqrt(scale) * special.lpmv(size, degree, directions[:, 2:].clip(-1, 1)) * wave, degree


def fiber_odfs(scan: DiffusionScan, tensors: Tensors, white: np.ndarray) -> FiberOdfs:
    """Constrained deconvolution in ``white``, by the response of the voxels most like a single fiber."""
    from dipy.core.gradients import gradient_table
    from dipy.reconst.csdeconv import ConstrainedSphericalDeconvModel, response_from_mask_ssst

    volumes, directions = _volumes(scan.gradients)
    if directions < MIN_DIRECTIONS:
        raise InputError(
            f"{scan.name}: its richest shell has {directions} directions, and fiber ODFs need {MIN_DIRECTIONS}. "
            "Give --algorithm fact."
        )
    bvals = np.where(scan.gradients.unweighted, 0, scan.gradients.bvals)
    table = gradient_table(bvals[volumes], bvecs=scan.gradients.directions[volumes], b0_threshold=0)
    single = scan.signal[_single_fibers(tensors, white)][:, volumes]
    response, _ = response_from_mask_ssst(table, single, np.ones(len(single), bool))
    signal = scan.signal[white][:, volumes]
    # The constraint determines more terms than there are directions, but too many give false peaks.
    order = 8 if directions >= 45 else 6 if directions >= 20 else 4
    with _any_basis(), stage("Deconvolving the fiber ODFs", len(signal)) as advance:
        warnings.filterwarnings("ignore", "Number of parameters required|maximum number of iterations")
        model = ConstrainedSphericalDeconvModel(table, response, sh_order_max=order)
        parts = []
        for block in blocks(len(signal), 2000):
            parts.append(model.fit(signal[block]).shm_coeff)
            advance(len(parts[-1]))
    return FiberOdfs(np.nan_to_num(np.concatenate(parts)), model)


def _volumes(gradients: Gradients) -> tuple[np.ndarray, int]:
    shell = odf_shell(gradients)
    return np.union1d(np.flatnonzero(gradients.unweighted), shell), gradients.distinct(shell)


def _single_fibers(tensors: Tensors, white: np.ndarray) -> np.ndarray:
    # Noise gives a high FA to lone voxels at the brain's edge; a bundle has it in its neighbours too.
    fa = np.where(tensors.definite, tensors.fa, 0)
    score = np.where(white, np.minimum(fa, ndimage.median_filter(fa, 3)) + 1e-3 * fa, -1)
    count = int(np.clip(white.sum() // 10, 1, _RESPONSE_VOXELS))
    return score >= np.partition(score.ravel(), -count)[-count]


@contextmanager
def _any_basis() -> Iterator[None]:
    """DIPY plans to change its harmonics' signs. Ours are fitted and sampled by one model, and never stored."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The legacy descoteaux07")
        yield
