"""The report of ``track``."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesfiber.plots.diffusion import directions_in_space, plot_colour_fa, plot_directions
from bayesfiber.report.page import Block, Interactive, Listing, Page, Picture, Section
from bayesfiber.tracking.diffusion import DiffusionScan
from bayesfiber.tracking.inspection import Inspection
from bayesfiber.tracking.landmarks import landmark_fibers
from bayesfiber.tracking.quality import DROP_OUT
from bayesfiber.tracking.tensors import Tensors
from bayesfiber.tracking.tracker import Tracker

_ALGORITHMS = {
    "fact": "FACT, along each voxel's first eigenvector",
    "peak": "following the nearest peak of fiber ODFs from constrained spherical deconvolution",
    "probabilistic": "drawing directions from fiber ODFs from constrained spherical deconvolution",
}
_DIPY = "Garyfallidis et al. (2014). Dipy, a library for the analysis of diffusion MRI data. Front Neuroinform 8:8."
_AXES = "Jeurissen, Leemans and Sijbers (2014). Automated correction of improperly rotated diffusion gradient "
_AXES += "orientations in diffusion weighted MRI. Med Image Anal 18:953."
_MPPCA = "Veraart et al. (2016). Denoising of diffusion MRI using random matrix theory. NeuroImage 142:394."
_FACT = "Mori et al. (1999). Three-dimensional tracking of axonal projections in the brain by magnetic resonance "
_FACT += "imaging. Ann Neurol 45:265."
_CSD = "Tournier, Calamante and Connelly (2007). Robust determination of the fibre orientation distribution in "
_CSD += "diffusion MRI. NeuroImage 35:1459."


def track_page(
    scan: DiffusionScan,
    tensors: Tensors,
    inspection: Inspection,
    tracker: Tracker,
    curves: np.ndarray,
    quality: Mapping[str, Any],
    denoise: bool,
) -> Page:
    """``curves`` (fibers, nodes, 3) is a sample of the streamlines, and ``quality`` the summary's entry."""
    faults = "; ".join(inspection.faults)
    answer = (
        f"Tracked {tracker.kept:,} streamlines in {scan.name}, {quality['mean_length_mm']:.0f} mm long on average. "
    )
    answer += f"Check the scan: {faults}." if faults else "The checks of the scan found no fault."
    colours = plot_colour_fa(tensors.fa, tensors.direction, tensors.mask, scan.grid)
    legend = "Red is left–right, green front–back and blue up–down; brightness is FA. In a sound scan the corpus "
    legend += "callosum is red at the midline, and the corticospinal tracts are blue on both sides."
    fates = pd.DataFrame([("kept", tracker.kept), *tracker.lost.items()], columns=["fate", "seeds"])
    sections = [
        Section("Colour FA", [Picture(colours, legend)]),
        Section("Streamlines", [*_views(scan, tensors, tracker, curves), Listing(fates, "What became of the seeds.")]),
        Section("Checks", _checks(inspection, quality)),
    ]
    citations = [_DIPY, _AXES, *[_MPPCA] * denoise, _FACT if tracker.settings.algorithm == "fact" else _CSD]
    return Page(f"Tracking: {scan.name}", answer, sections, _methods(scan, tracker, denoise), citations)


def _views(scan: DiffusionScan, tensors: Tensors, tracker: Tracker, curves: np.ndarray) -> list[Block]:
    brain = np.argwhere(tensors.mask) @ scan.grid.affine[:3, :3].T + scan.grid.affine[:3, 3]
    margin = scan.grid.voxel_size_mm.max()
    extent = np.array([brain.min(axis=0) - margin, brain.max(axis=0) + margin])
    views: list[Block] = [Picture(plot_directions(curves, extent), "A sample of the streamlines, in the same colours.")]
    if tracker.regions.seed is None and not tracker.regions.include:
        found = landmark_fibers(curves, brain)
        captions = {
            "Streamlines that join the hemispheres: the corpus callosum.": found["commissural"],
            "Streamlines that climb from the base of the brain to its top, among them the corticospinal tracts: "
            f"{found['left'].sum():,} on the left and {found['right'].sum():,} on the right, of a sample of "
            f"{len(curves):,}.": found["left"] | found["right"],
        }
        for caption, picked in captions.items():
            if picked.any():
                views.append(Picture(plot_directions(curves[picked], extent, 500), f"{caption} Picked by position."))
    return [*views, Interactive(directions_in_space(curves), "Drag to turn; click a direction to hide it.")]


def _checks(inspection: Inspection, quality: Mapping[str, Any]) -> list[Block]:
    blocks: list[Block] = [
        f"The mask has {quality['mask_voxels']:,} voxels, of which {quality['white_voxels']:,} count as white matter. "
        f"In {quality['not_positive_definite']:,} the tensor is not positive definite; there FA is clipped to 0–1."
    ]
    if np.isfinite(inspection.agreement):
        blocks.append(
            f"Where the signal varies most, the gradient directions explain it with an F ratio of "
            f"{inspection.agreement:,.1f}. Another scan's table, or a shuffled one, gives about 1."
        )
    if lengths := inspection.axes.lengths_mm:
        ranked = sorted(lengths, key=lambda change: -lengths[change])
        shown = dict.fromkeys([*ranked[:4], next(iter(lengths))])
        table = pd.DataFrame({"b-vectors": map(str, shown), "mean length (mm)": [lengths[one] for one in shown]})
        blocks.append(Listing(table, "The best of 24 flips and swaps of the axes. The right one tracks farthest."))
    if len(inspection.dropped):
        caption = "Slices with signal drop-out, counted from 0, and the share of signal lost. They were not repaired."
        return [*blocks, Listing(inspection.dropped, caption, 40)]
    return [*blocks, f"No slice is {DROP_OUT:.0%} darker than the rest of its shell predicts."]


def _methods(scan: DiffusionScan, tracker: Tracker, denoise: bool) -> str:
    rules, regions, gradients = tracker.settings, tracker.regions, scan.gradients
    shells = ", ".join(f"{len(shell)} at b = {gradients.bvals[shell].mean():.0f}" for shell in gradients.shells())
    white = " and ".join(f"{name} ≥ {at:g}" for name, at in (("FA", rules.min_fa), ("GFA", rules.min_gfa)) if at)
    selection = "".join(f", passed {region.name}" for region in regions.include)
    selection += "".join(f", avoided {region.name}" for region in regions.exclude)
    return (
        f"The scan's volumes were {(gradients.bvals == 0).sum()} at b = 0, {shells} s/mm². "
        f"{'It was denoised by Marchenko–Pastur PCA. ' * denoise}With DIPY, tensors were fitted by weighted least "
        f"squares, and GFA was taken from Q-ball ODFs. Streamlines were seeded at random in "
        f"{regions.seed.name if regions.seed else 'white matter'} and traced by {_ALGORITHMS[rules.algorithm]}, in "
        f"steps of {rules.step_mm:g} mm with turns of at most {rules.max_angle:g}°, within "
        f"{f'voxels of {white}' if white else 'the mask'}. The {tracker.kept:,} that were kept were "
        f"{rules.min_length_mm:g} to {rules.max_length_mm:g} mm long{selection}."
    )
