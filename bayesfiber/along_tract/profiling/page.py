"""The report of one scan's profiles."""

import numpy as np

import bayesfiber
from bayesfiber.along_tract.profiling.options import ProfileOptions
from bayesfiber.along_tract.profiling.profiles import BundleProfiles
from bayesfiber.core.image import Image
from bayesfiber.core.wording import counted, listed
from bayesfiber.plots.along_tract import plot_bands
from bayesfiber.plots.diffusion import plot_on_slices
from bayesfiber.plots.fibers import plot_fiber_values
from bayesfiber.report.page import Block, Listing, Page, Picture, Section, fiber_views

CHEN_CITATION = (
    "Chen Y-J, Lo Y-C, Hsu Y-C, et al. (2015). Automatic whole brain tract-based analysis using predefined tracts in "
    "a diffusion spectrum imaging template and an accurate registration strategy. Human Brain Mapping 36, 3441–3458."
)


def profile_page(profiles: BundleProfiles, subject: str, image: Image, options: ProfileOptions, origin: str) -> Page:
    """``origin`` is a sentence on how template bundles reached the subject, or empty."""
    scalars, table = list(profiles.means.columns[2:]), profiles.bundles
    answer = f"Sampled {', '.join(scalars)} at {options.nodes} nodes along {counted(len(profiles.geometry), 'bundle')}"
    answer += f" of {subject}."
    for status in ("too thin", "empty"):
        if len(lacking := table.loc[table["status"] == status, "tractID"]):
            answer += f" {status.capitalize()}, and so missing: {listed(lacking, 5)}."
    listing = Listing(table, "The bundles, with what cleaning left out and the direction in which their nodes run.")
    sections = [*(_pictures(profiles, image) if profiles.geometry else ()), Section("Streamlines", [listing])]
    placed = "equal steps of arc length" if options.correspondence == "arc" else "places matched by elastic alignment"
    weights = ["their segmentation probability"] * bool(table["weighted"].any())
    weights += ["the inverse of their Mahalanobis distance from the core, as in pyAFQ"] * options.afq_weights
    cleaned = "left out fragments and strays by their length and their distance from the bundle's median curve, "
    methods = (
        f"{origin}With bayesfiber {bayesfiber.__version__} we {cleaned * options.clean}oriented the streamlines of "
        f"each bundle alike, sampled {', '.join(scalars)} by trilinear interpolation at {options.nodes} {placed}, and "
        f"averaged over streamlines{', weighted by ' * bool(weights)}{' and '.join(weights)}, after Chen et al. "
        "(2015). Points without a value were left out."
    )
    return Page(f"Tract profiles of {subject}", answer, sections, methods, [CHEN_CITATION])


def _pictures(profiles: BundleProfiles, image: Image) -> list[Section]:
    names, curves = list(profiles.geometry), np.concatenate(list(profiles.geometry.values()))
    labels = np.repeat(np.arange(len(names)), [len(part) for part in profiles.geometry.values()])
    nodes, measured = curves.shape[1], profiles.means["tractID"].isin(names)
    bands = []
    for scalar in profiles.means.columns[2:]:
        mean, sd = profiles.means[scalar], profiles.spreads[scalar]
        rows = profiles.means[["tractID", "nodeID"]].assign(curve="", line=mean, low=mean - sd, high=mean + sd)
        caption = f"Mean {scalar} over streamlines, ± one standard deviation."
        bands.append(Picture(plot_bands(rows[measured], scalar), caption))
    order = np.broadcast_to(np.arange(nodes, dtype=float), curves.shape[:2])
    caption = f"The bundles on {image.name}; bright where they lie in the slice. They should follow its white matter."
    bundles: list[Block] = [
        Picture(plot_on_slices(curves, image), caption),
        *fiber_views(curves, labels, names, "A few streamlines of each bundle, in the subject's space."),
        Picture(
            plot_fiber_values(curves, order, "node", (0, nodes - 1), limit=400),
            "The nodes' order. It must be the same in every subject.",
        ),
    ]
    return [Section("Profiles", bands), Section("Bundles", bundles)]
