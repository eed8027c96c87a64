"""From another program's peaks to a field of directions."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note
from bayesfiber.tracking.axes import Probe, check_axes
from bayesfiber.tracking.conventions import CONVENTIONS, table_axes
from bayesfiber.tracking.inspection import Inspection
from bayesfiber.tracking.options import TrackOptions
from bayesfiber.tracking.peaks import Peaks, load_samples, unit_vectors
from bayesfiber.tracking.preparation import region_on_grid, size_against_adult
from bayesfiber.tracking.propagation import peak_field
from bayesfiber.tracking.reading import load_region
from bayesfiber.tracking.source import FiberSource
from bayesfiber.tracking.tensors import signed_alike

# Successive draws are independent, so a turn between them is wider than the fiber's own.
_ANGLE_BETWEEN_DRAWS = 60.0
_WHITE_SHARE = 0.3
_SCAN_OPTIONS = ("min_fa", "min_gfa", "shells", "b0_threshold")


def source_from_peaks(peaks: Peaks, options: TrackOptions) -> FiberSource:
    """Find the peaks' axes, check them, and keep the fibers that are strong enough."""
    drawn = options.algorithm == "probabilistic"
    _check_options(peaks, options)
    vectors = _strongest_first(peaks.vectors)
    strength = np.linalg.norm(vectors[..., 0, :], axis=3)
    mask = strength > 0
    if options.mask is not None:
        mask &= region_on_grid(load_region(options.mask), peaks.grid, peaks.name)
    if not mask.any():
        raise InputError(f"{peaks.name}: it has no direction inside the mask. Check both images.")
    floor = _floor(peaks, strength[mask], options)
    if not (white := mask & (strength >= floor)).any():
        raise InputError(f"{peaks.name}: no {peaks.strength} reaches {floor:g}. Give a lower --min-peak.")
    first = vectors[..., 0, :] * white[..., None]
    convention = _convention(peaks, first, options.vector_axes)
    to_world, inspection = _checked_axes(peaks, first, convention, options.gradients)
    fibers = _strongest_first(load_samples(Path(options.dwi), peaks, white)) if drawn else vectors[white][:, None]
    fibers = fibers[:, :, :1] if options.algorithm == "fact" else fibers
    # A crossing shares its voxel's strength, so further fibers need only half as much.
    fibers = unit_vectors(fibers) * (np.linalg.norm(fibers, axis=3, keepdims=True) >= floor / 2)
    field = peak_field(white, signed_alike(fibers.reshape(len(fibers), -1, 3) @ to_world.T), fibers.shape[1])
    rules = replace(
        options,
        algorithm="peak" if options.algorithm == "auto" else options.algorithm,
        max_angle=options.max_angle or (_ANGLE_BETWEEN_DRAWS if drawn else None),
        min_fa=0.0,
        min_peak=floor,
    ).filled(0, 0, float(peaks.grid.voxel_size_mm.min()), options.for_bundle, size_against_adult(mask, peaks.grid))
    followed = "following the strongest peak" if rules.algorithm == "fact" else "following the nearest peak"
    return FiberSource(
        name=peaks.name,
        grid=peaks.grid,
        stored=peaks.stored,
        mask=mask,
        directions=field,
        rules=rules,
        inspection=inspection,
        colours=0.6 * np.abs(vectors[..., 0, :] @ to_world.T) * mask[..., None] / np.quantile(strength[mask], 0.95),
        maps={},
        quality={"vectors_read_in": CONVENTIONS[convention]},
        threshold_flag="--min-peak",
        fitted=f"Fiber directions were given in {peaks.name}, and read in {CONVENTIONS[convention]}.",
        followed=f"{followed} of one of {field.samples} posterior draws at each step" if drawn else followed,
        white=f"voxels whose first fiber had {peaks.strength} ≥ {floor:g}" if floor else "the mask",
        citations=[],
    )


def _check_options(peaks: Peaks, options: TrackOptions) -> None:
    if given := [name for name in _SCAN_OPTIONS if getattr(options, name) not in (None, [])]:
        raise InputError(
            f"--{given[0].replace('_', '-')} is for a diffusion scan, and {peaks.name} holds fitted directions. "
            "Leave it out; --min-peak or --mask says where white matter is."
        )
    if options.algorithm == "probabilistic" and not Path(options.dwi).is_dir():
        raise InputError(f"{peaks.name}: peaks hold no uncertainty to draw from. Give the scan or a bedpostx folder.")


def _strongest_first(vectors: np.ndarray) -> np.ndarray:
    # Rounding must not reorder peaks that all have length 1.
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    order = np.argsort(-np.round(lengths / max(lengths.max(), 1e-30), 3), axis=-2, kind="stable")
    return np.take_along_axis(vectors, order, axis=-2)


def _floor(peaks: Peaks, strengths: np.ndarray, options: TrackOptions) -> float:
    if options.min_peak is not None or peaks.floor is not None:
        return float(peaks.floor or 0) if options.min_peak is None else options.min_peak
    if np.ptp(strengths) > 0.01 * strengths.max():
        return float(f"{_WHITE_SHARE * np.quantile(strengths, 0.95):.2g}")
    if options.mask is None:
        raise InputError(
            f"{peaks.name}: its vectors all have one length, so they do not show where white matter is. Give a mask "
            "of white matter with --mask."
        )
    return 0.0


def _convention(peaks: Peaks, first: np.ndarray, given: str) -> str:
    """An image does not say in which axes its vectors are, so take those in which streamlines run farthest."""
    if given != "auto" or peaks.convention:
        return str(peaks.convention) if given == "auto" else given
    probe = Probe(first, peaks.grid)
    lengths = {name: probe.lengths_mm(table_axes(peaks.stored, name)).mean() for name in ("world", "fsl", "voxel")}
    return next(name for name, length in lengths.items() if length >= 0.98 * max(lengths.values()))


def _checked_axes(peaks: Peaks, first: np.ndarray, convention: str, policy: str) -> tuple[np.ndarray, Inspection]:
    """The matrix that takes the file's vectors to the world, and what the check found."""
    axes = table_axes(peaks.stored, convention)
    check = check_axes(first @ axes.T.astype(np.float32), peaks.grid, axes)
    if check.needed is None:
        return axes, Inspection(check, ())
    if policy == "check":
        raise InputError(
            f"{peaks.name}: {check.needed}, if read in {CONVENTIONS[convention]}. {check.evidence()} Fit it again with "
            "the right b-vectors, or give --gradients fix; --gradients trust uses it as it is."
        )
    fault = f"in its vectors {check.needed}, which was {'corrected' if policy == 'fix' else 'left so'}"
    note(f"{peaks.name}: {fault}.")
    return check.needed.in_world(axes) @ axes if policy == "fix" else axes, Inspection(check, (fault,))
