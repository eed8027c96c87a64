"""From a diffusion scan to maps and a field of directions."""

from pathlib import Path

import numpy as np

from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note, note_dropped
from bayesfiber.core.progress import stage
from bayesfiber.tracking.denoising import denoise
from bayesfiber.tracking.diffusion import DiffusionScan
from bayesfiber.tracking.inspection import inspect
from bayesfiber.tracking.odfs import generalised_fa, odf_shell
from bayesfiber.tracking.options import TrackOptions
from bayesfiber.tracking.preparation import brain_mask, has_signal, region_on_grid, size_against_adult
from bayesfiber.tracking.reading import load_region
from bayesfiber.tracking.settings import white_fa
from bayesfiber.tracking.source import FiberSource
from bayesfiber.tracking.tensors import fit_tensors, tensor_volumes
from bayesfiber.tracking.tracker import direction_field, white_matter

_ALGORITHMS = {
    "fact": "FACT, along each voxel's first eigenvector",
    "peak": "following the nearest peak of fiber ODFs from DIPY's constrained spherical deconvolution",
    "probabilistic": "drawing directions from fiber ODFs from DIPY's constrained spherical deconvolution",
}
_DIPY = "Garyfallidis et al. (2014). Dipy, a library for the analysis of diffusion MRI data. Front Neuroinform 8:8."
_MPPCA = "Veraart et al. (2016). Denoising of diffusion MRI using random matrix theory. NeuroImage 142:394."
_FACT = "Mori et al. (1999). Three-dimensional tracking of axonal projections in the brain by magnetic resonance "
_FACT += "imaging. Ann Neurol 45:265."
_CSD = "Tournier, Calamante and Connelly (2007). Robust determination of the fibre orientation distribution in "
_CSD += "diffusion MRI. NeuroImage 35:1459."


def source_from_scan(scan: DiffusionScan, tables: tuple[Path, Path], options: TrackOptions) -> FiberSource:
    """Check the scan, denoise it and fit it. ``tables`` are its files of b-values and b-vectors."""
    if options.min_peak is not None:
        raise InputError(f"--min-peak is for peaks, and {scan.name} is a diffusion scan. Give --min-fa or --min-gfa.")
    with stage("Checking the scan"):
        brain = brain_mask(scan) if options.mask is None else _given_mask(scan, options)
        inspection = inspect(scan, brain, options.gradients, str(tables[0]), str(tables[1]), options.jobs)
    if inspection.axes.needed and options.gradients == "fix":
        scan = inspection.axes.needed.applied(scan)
    if denoised := bool(options.denoise):
        denoise(scan, brain, options.jobs)
    with stage("Fitting tensors"):
        tensors, gfa = fit_tensors(scan, brain, options.jobs), generalised_fa(scan, brain)
    gradients, shell = scan.gradients, odf_shell(scan.gradients)
    rules = options.filled(
        gradients.distinct(shell),
        float(gradients.bvals[shell].mean()),
        float(scan.grid.voxel_size_mm.min()),
        options.for_bundle,
        size_against_adult(brain, scan.grid),
        white_fa(tensors.high_fa()),
    )
    white = white_matter(tensors, gfa, rules, scan.name)
    if indefinite := int((brain & ~tensors.definite).sum()):
        note(f"{scan.name}: in {indefinite:,} voxels the tensor is not positive definite; FA is clipped to 0–1.")
    colours = tensors.fa[..., None] * np.abs(tensors.direction)
    bars = " and ".join(f"{name} ≥ {at:g}" for name, at in (("FA", rules.min_fa), ("GFA", rules.min_gfa)) if at)
    return FiberSource(
        name=scan.name,
        grid=scan.grid,
        stored=scan.stored,
        mask=brain,
        directions=direction_field(scan, tensors, white, rules),
        rules=rules,
        inspection=inspection,
        colours=colours,
        maps={"fa": tensors.fa, "md": tensors.md, "rd": tensors.rd, "ad": tensors.ad, "gfa": gfa, "colour_fa": colours},
        quality={
            "not_positive_definite": indefinite,
            "mean_fa": tensors.fa[brain].mean(dtype=float),
            "mean_md": tensors.md[brain].mean(dtype=float),
            "vectors_read_in": gradients.source,
            "tensor_volumes": gradients.in_words(tensor_volumes(gradients)),
            "odf_volumes": gradients.in_words(shell),
        },
        threshold_flag="--min-gfa" if rules.min_gfa else "--min-fa",
        fitted=_fitted(scan, denoised),
        followed=_ALGORITHMS[rules.algorithm],
        white=f"voxels of {bars}" if bars else "the mask",
        citations=[*[_MPPCA] * denoised, *([_FACT] if rules.algorithm == "fact" else [_CSD, _DIPY])],
    )


def _given_mask(scan: DiffusionScan, options: TrackOptions) -> np.ndarray:
    assert options.mask is not None
    given = region_on_grid(load_region(options.mask), scan.grid, scan.name)
    brain = given & has_signal(scan)
    if not brain.any():
        raise InputError(f"{options.mask}: it covers no voxel of {scan.name} that has signal. Give this scan's mask.")
    note_dropped(scan.name, "voxels of the mask without signal", int((given & ~brain).sum()))
    return brain


def _fitted(scan: DiffusionScan, denoised: bool) -> str:
    gradients = scan.gradients
    every, some = np.arange(len(gradients.bvals)), tensor_volumes(gradients)
    return (
        f"The scan's volumes were {gradients.in_words(every)}, with b-vectors read in {gradients.source}. "
        f"{'It was denoised by Marchenko–Pastur PCA on overlapping patches. ' * denoised}Tensors were fitted by "
        f"iterated weighted least squares to {'all volumes' if len(some) == len(every) else gradients.in_words(some)}. "
        f"ODFs, and GFA from Q-ball, were taken from the {gradients.in_words(odf_shell(gradients))}."
    )
