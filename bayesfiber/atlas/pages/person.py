"""The report of one person's bundles by the standard atlas."""

import numpy as np
from matplotlib.figure import Figure
from nibabel.affines import apply_affine

from bayesfiber.atlas.standard.atlas import LICENCE
from bayesfiber.atlas.standard.fit import StandardFit
from bayesfiber.atlas.standard.names import best_view
from bayesfiber.core.image import Grid, Image
from bayesfiber.plots.anatomy import plot_bundles_on_anatomy
from bayesfiber.plots.bundles import plot_counts, plot_probabilities
from bayesfiber.plots.fibers import fibers_in_space, plot_fibers
from bayesfiber.report.checks import DIAGNOSTICS_CITATION, checks_section, sampling_sentence
from bayesfiber.report.page import Block, Interactive, Listing, Page, Picture, Section

_CITATIONS = (
    "Yeh F-C, Panesar S, Fernandes D, et al. (2018). Population-averaged atlas of the macroscale human structural "
    "connectome and its network topology. NeuroImage 178, 57–68.",
    "Yeh F-C (2022). Population-based tract-to-region connectome of the human brain and its hierarchical topology. "
    "Nature Communications 13, 4933.",
    DIAGNOSTICS_CITATION,
)
_COLUMNS = {"name": "bundle", "status": "status", "streamlines": "streamlines", "expected": "usual", "members": "whole"}
_STATUS = (
    "The status sets a bundle's streamlines against the usual number in a healthy tractogram like this one. "
    "Weak means that there are too few to be sure of it, or nearly all are fragments. A missing bundle may be "
    "missing from the brain, or only from the tractogram."
)


def person_page(fit: StandardFit, anatomy: Image | None = None) -> Page:
    """The major bundles, on an image of the person if there is one; then their numbers, the rest, and the checks."""
    gallery, table, major = fit.groups["gallery"], fit.bundles.iloc[:-1], fit.major
    curves, labels = apply_affine(fit.to_atlas, gallery["curves"].values), gallery["label"].values
    shown = _major_curves(fit)
    behind = (
        f"a slice of {anatomy.name}" if anatomy else "a sample of all streamlines; --anatomy gives an image instead"
    )
    picture = plot_major_bundles(fit, anatomy)
    first: list[Block] = [Picture(picture, f"A sample of each major bundle, with the head set upright, over {behind}.")]
    if count := sum(map(len, shown)):
        own = np.repeat(np.arange(len(shown)), [len(one) for one in shown])
        turning = fibers_in_space(np.concatenate(shown), own, major["name"].tolist(), count)
        first.append(Interactive(turning, "Drag to turn; click a name to hide it."))
    others = table[~table["bundle"].isin(major["bundle"])].sort_values("name")
    numbers: list[Block] = [
        _STATUS,
        Picture(plot_counts(major), "Each major bundle's streamlines, beside the usual number."),
        *(
            Listing(rows.round({"expected": 0})[list(_COLUMNS)].rename(columns=_COLUMNS), caption)
            for rows, caption in (
                (major, "The major bundles."),
                (others, "The other bundles; many are too thin to track."),
            )
        ),
    ]
    doubt: list[Block] = [
        Picture(plot_probabilities(fit.groups["streamlines"]["probability"].values), "How sure the labels are.")
    ]
    if (stray := labels < 0).any():
        caption = "A sample of the streamlines that got no name: superficial fibers, false ones, and poor fits."
        doubt.append(Picture(plot_fibers(curves[stray], labels[stray], []), caption))
    sections = [Section("Major bundles", first), Section("Status", numbers), Section("Uncertainty", doubt)]
    checks = checks_section(fit, [_placement(fit)])
    return Page("Named bundles", fit.answer, [*sections, checks], _methods(fit), _CITATIONS, fit.diagnose())


def plot_major_bundles(fit: StandardFit, anatomy: Image | None = None) -> Figure:
    """A sample of each major bundle, set upright, over a slice of an image in the streamlines' space."""
    table = fit.major.assign(view=fit.major["bundle"].map(best_view))
    upright = anatomy and Image(anatomy.data, Grid(anatomy.grid.shape, fit.to_atlas @ anatomy.grid.affine))
    rest = apply_affine(fit.to_atlas, fit.groups["gallery"]["curves"].values)
    return plot_bundles_on_anatomy(_major_curves(fit), table, upright, rest)


def _major_curves(fit: StandardFit) -> list[np.ndarray]:
    gallery, names = fit.groups["gallery"], fit.segmentation.names
    labels = np.where(gallery["whole"].values, gallery["label"].values, -1)
    curves = apply_affine(fit.to_atlas, gallery["curves"].values)
    return [curves[labels == names.index(bundle)] for bundle in fit.major["bundle"]]


def _placement(fit: StandardFit) -> str:
    left, stretches, right = np.linalg.svd(fit.to_atlas[:3, :3])
    turn = np.degrees(np.arccos(np.clip((np.trace(left @ right) - 1) / 2, -1, 1)))
    return (
        f"The head lay turned by {turn:.0f}° from the atlas's, and is {1 / np.cbrt(stretches.prod()):.0%} as long. The "
        f"misfit of its long streamlines is {float(fit.groups['placed']['misfit']):.2f}; people's is under 1."
    )


def _methods(fit: StandardFit) -> str:
    fitted, count = int(fit.groups["placed"]["fitted"]), fit.groups["streamlines"].sizes["streamline"]
    ends = ", and by the gray regions at its ends" if fit.settings["parcellation"] else ""
    subset = f" The posterior was drawn from {fitted:,} of the {count:,} streamlines, and its mean labelled all."
    return (
        f"Streamlines were named by bayesfiber's standard atlas (edition {fit.settings['atlas_digest']}), whose "
        "bundles are HCP1065's (Yeh et al. 2018; Yeh 2022). It was placed on the streamlines by an affine map and a "
        f"smooth warp. Each streamline was weighed by its path{ends}, under a Student-t mixture with further "
        f"components for fragments and for streamlines of no bundle.{subset * (fitted < count)} "
        f"{sampling_sentence(fit)} The atlas derives from data of the WU-Minn Human Connectome Project, and is under "
        f"{LICENCE}."
    )
