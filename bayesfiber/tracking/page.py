"""The report of ``track``."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesfiber.plots.diffusion import directions_in_space, plot_colour_fa, plot_directions
from bayesfiber.report.page import Block, Interactive, Listing, Page, Picture, Section
from bayesfiber.tracking.inspection import Inspection
from bayesfiber.tracking.landmarks import landmark_fibers
from bayesfiber.tracking.quality import DROP_OUT
from bayesfiber.tracking.source import FiberSource
from bayesfiber.tracking.tracker import Tracker

_AXES = "Jeurissen, Leemans and Sijbers (2014). Automated correction of improperly rotated diffusion gradient "
_AXES += "orientations in diffusion weighted MRI. Med Image Anal 18:953."


def track_page(source: FiberSource, tracker: Tracker, curves: np.ndarray, quality: Mapping[str, Any]) -> Page:
    """``curves`` (fibers, nodes, 3) is a sample of the streamlines, and ``quality`` the summary's entry."""
    faults, length, tensors = "; ".join(source.inspection.faults), quality["mean_length_mm"], "fa" in source.maps
    answer = (
        f"Tracked {tracker.kept:,} streamlines in {source.name}, {length:.{int(length < 10)}f} mm long on average. "
    )
    answer += f"Check the scan: {faults}." if faults else "The checks of the scan found no fault."
    colours = plot_colour_fa(source.colours, source.mask, source.grid)
    legend = (
        f"Red is left–right, green front–back and blue up–down; brightness is {'FA' if tensors else 'strength'}. In a "
        "sound scan the corpus callosum is red at the midline, and the corticospinal tracts are blue on both sides."
    )
    fates = pd.DataFrame([("kept", tracker.kept), *tracker.lost.items()], columns=["fate", "seeds"])
    sections = [
        Section("Colour FA" if tensors else "Fiber directions", [Picture(colours, legend)]),
        Section("Streamlines", [*_views(source, tracker, curves), Listing(fates, "What became of the seeds.")]),
        Section("Checks", _checks(source.inspection, quality)),
    ]
    return Page(f"Tracking: {source.name}", answer, sections, _methods(source, tracker), [_AXES, *source.citations])


def _views(source: FiberSource, tracker: Tracker, curves: np.ndarray) -> list[Block]:
    brain = np.argwhere(source.mask) @ source.grid.affine[:3, :3].T + source.grid.affine[:3, 3]
    margin = source.grid.voxel_size_mm.max()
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
        f"The mask has {quality['mask_voxels']:,} voxels, of which {quality['white_voxels']:,} count as white matter."
    ]
    if indefinite := quality.get("not_positive_definite"):
        blocks.append(f"In {indefinite:,} the tensor is not positive definite; there FA is clipped to 0–1.")
    if np.isfinite(inspection.agreement):
        blocks.append(
            f"Where the signal varies most, the gradient directions explain it with an F ratio of "
            f"{inspection.agreement:,.1f}. Another scan's table, or a shuffled one, gives about 1."
        )
    if lengths := inspection.axes.lengths_mm:
        ranked = sorted(lengths, key=lambda change: -lengths[change])
        shown = dict.fromkeys([*ranked[:4], next(iter(lengths))])
        table = pd.DataFrame({"vectors": map(str, shown), "mean length (mm)": [lengths[one] for one in shown]})
        blocks.append(Listing(table, "The best of 24 flips and swaps of the axes. The right one tracks farthest."))
    if inspection.dropped is None:
        return blocks
    if len(inspection.dropped):
        caption = "Slices with signal drop-out, counted from 0, and the share of signal lost. They were not repaired."
        return [*blocks, Listing(inspection.dropped, caption, 40)]
    return [*blocks, f"No slice is {DROP_OUT:.0%} darker than the rest of its shell predicts."]


def _methods(source: FiberSource, tracker: Tracker) -> str:
    rules, regions = tracker.settings, tracker.regions
    selection = "".join(f", passed {region.name}" for region in regions.include)
    selection += "".join(f", avoided {region.name}" for region in regions.exclude)
    return (
        f"{source.fitted} Streamlines were seeded at random in {regions.seed.name if regions.seed else 'white matter'} "
        f"and traced by {source.followed}, in steps of {rules.step_mm:g} mm with turns of at most "
        f"{rules.max_angle:g}°, within {source.white}. The {tracker.kept:,} that were kept were "
        f"{rules.min_length_mm:g} to {rules.max_length_mm:g} mm long{selection}."
    )
