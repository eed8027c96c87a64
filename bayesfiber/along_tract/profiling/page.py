"""The report of one scan's profiles."""

import numpy as np

import bayesfiber
from bayesfiber.along_tract.profiling.profiles import BundleProfiles
from bayesfiber.core.wording import counted
from bayesfiber.plots.along_tract import plot_bands
from bayesfiber.plots.fibers import plot_fiber_values
from bayesfiber.report.page import Block, Listing, Page, Picture, Section, fiber_views

CHEN_CITATION = (
    "Chen Y-J, Lo Y-C, Hsu Y-C, et al. (2015). Automatic whole brain tract-based analysis using predefined tracts in "
    "a diffusion spectrum imaging template and an accurate registration strategy. Human Brain Mapping 36, 3441–3458."
)


def profile_page(profiles: BundleProfiles, subject: str, correspondence: str, origin: str) -> Page:
    """``origin`` is a sentence on how template bundles reached the subject, or empty."""
    scalars, nodes = list(profiles.means.columns[2:]), profiles.means["nodeID"].nunique()
    names, curves = list(profiles.geometry), np.concatenate(list(profiles.geometry.values()))
    labels = np.repeat(np.arange(len(names)), [len(part) for part in profiles.geometry.values()])
    order = np.broadcast_to(np.arange(nodes, dtype=float), curves.shape[:2])
    bundles: list[Block] = [
        *fiber_views(curves, labels, names, "A few streamlines of each bundle, in the subject's space."),
        Picture(
            plot_fiber_values(curves, order, "node", (0, nodes - 1), limit=400),
            "The nodes' order. It must be the same in every subject.",
        ),
        Listing(profiles.bundles, "The bundles, with the direction in which their nodes run."),
    ]
    pictures = []
    for scalar in scalars:
        mean, sd = profiles.means[scalar], profiles.spreads[scalar]
        rows = profiles.means[["tractID", "nodeID"]].assign(curve="", line=mean, low=mean - sd, high=mean + sd)
        pictures.append(Picture(plot_bands(rows, scalar), f"Mean {scalar} over streamlines, ± one standard deviation."))
    placed = "equal steps of arc length" if correspondence == "arc" else "places matched by elastic alignment"
    weighted = ", weighted by their segmentation probability" * bool(profiles.bundles["weighted"].any())
    methods = (
        f"{origin}With bayesfiber {bayesfiber.__version__} we oriented the streamlines of each bundle alike, sampled "
        f"{', '.join(scalars)} by trilinear interpolation at {nodes} {placed}, and averaged over streamlines"
        f"{weighted}, after Chen et al. (2015). Points without a value were left out."
    )
    answer = f"Sampled {', '.join(scalars)} at {nodes} nodes along {counted(len(names), 'bundle')} of {subject}."
    sections = [Section("Bundles", bundles), Section("Profiles", pictures)]
    return Page(f"Tract profiles of {subject}", answer, sections, methods, [CHEN_CITATION])
