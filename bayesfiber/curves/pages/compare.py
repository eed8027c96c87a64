"""The report of a nested mixture, and of the study around it."""

from dataclasses import replace

import numpy as np

from bayesfiber.core.subsets import spread
from bayesfiber.curves.comparing.scan_study import GroupTest, SubjectRecovery, group_contrast
from bayesfiber.curves.fitting.nested_fit import NestedFit
from bayesfiber.curves.pages.shared import CANALE, CITATIONS, features_sentence, gamma_words, predictive_checks
from bayesfiber.plots.curves import plot_permutations, plot_shares, plot_uncertainty
from bayesfiber.plots.fibers import plot_fiber_values, plot_fibers
from bayesfiber.report.checks import checks_section, sampling_sentence
from bayesfiber.report.page import Block, Listing, Page, Picture, Section, fiber_views

DENTI = (
    "Denti F, Camerlenghi F, Guindani M, Mira A (2023). A common atoms model for the Bayesian nonparametric analysis "
    "of nested data. Journal of the American Statistical Association 118, 405–416."
)
MOST_CONTRASTS = 4


def compare_page(fit: NestedFit) -> Page:
    """The clusters of scans, how sure they are, and the checks."""
    labels, curves = fit.labels, fit.groups["fibers"]["curves"].values
    cluster, order = labels["cluster"].to_numpy(), labels.sort_values("cluster", kind="stable")["scan"]
    names = [f"cluster {number}" for number in range(cluster.max() + 1)]
    scans = [
        *fiber_views(curves, cluster[fit.owner], names, "The fitted fibers, by the cluster of their scan."),
        Listing(labels.round(3), "Each scan's cluster, its count of streamlines, and the distinct fibers fitted."),
    ]
    uncertainty: list[Block] = [
        Picture(
            plot_uncertainty(fit.cluster_count, fit.coclustering.loc[order, order], fit.distances.loc[order, order]),
            "Scans are in order of cluster. Distances are between their distributions of fibers.",
        ),
        "Scans are parted only if that pays for a new set of Gaussians, so those in one cluster may still differ a "
        "little. The distances say how large each difference is.",
    ]
    answer = fit.answer
    if np.isfinite(agreement := fit.distance_agreement()):
        sentence = f"The distances from any two chains correlate by {np.floor(agreement * 1000) / 1000:.3f} or more."
        uncertainty.append(f"{sentence} The group test and the nearest scans rest on the distances alone.")
        # Many scans can have several groupings that the chains cannot weigh, and still firm distances.
        answer += f" {sentence}" * (fit.diagnose().verdict != "ok")
    sections = [Section("Scans", scans), Section("Uncertainty", uncertainty)]
    if fit.settings["shared_atoms"]:
        sections.append(_sub_bundles(fit))
    sections.append(checks_section(fit, predictive_checks(fit, fit.predictive())))
    citations = [*CITATIONS, *[CANALE] * fit.settings["counts"], *[DENTI] * fit.settings["shared_atoms"]]
    return Page("Which scans are alike", answer, sections, _methods(fit), citations, fit.diagnose())


def with_subjects(page: Page, recovery: SubjectRecovery) -> Page:
    """The page, also saying how well the same person is found again."""
    sentence = f"Against the subjects, the adjusted Rand index is {recovery.adjusted_rand:.2f}"
    if np.isfinite(recovery.nearest_is_same):
        sentence += f", and the nearest scan is the same person's for {recovery.nearest_is_same:.0%}"
    explained = (
        f"{sentence}. The Rand index is {recovery.rand:.2f}. Both indices are 1 when each person is one cluster."
    )
    return _extended(page, f"{sentence}.", Section("Subjects", [explained]))


def with_groups(page: Page, fit: NestedFit, test: GroupTest) -> Page:
    """The page, also saying whether the groups differ, and where."""
    first, *others = test.members
    found = "differ" if test.p_value <= 0.05 else "are not shown to differ"
    sentence = f"The groups {found} (p = {test.p_value:.2g}); they hold {test.explained:.0%} of the variation."
    rows = spread(np.arange(len(fit.owner)), 1200)
    curves = fit.groups["fibers"]["curves"].values[rows]
    sizes = ", ".join(f"{name} ({len(scans)} scans)" for name, scans in test.members.items())
    blocks: list[Block] = [Picture(plot_permutations(test.null, test.explained), f"Groups: {sizes}.")]
    for other in others[:MOST_CONTRASTS]:
        contrast = group_contrast(fit, test.members[first], test.members[other], rows)
        caption = (
            f"Red fibers are more common in {other}, blue ones in {first}, and gray ones in neither. "
            "The picture describes; only the test above is calibrated."
        )
        blocks.append(Picture(plot_fiber_values(curves, contrast, "share of the density", (0, 1), "coolwarm"), caption))
    methods = (
        f"Groups were compared by {len(test.null):,} permutations {'within' if test.paired else 'of'} subjects, on "
        "the posterior mean energy distances between scans."
    )
    return replace(_extended(page, sentence, Section("Groups", blocks)), methods=f"{page.methods} {methods}")


def _extended(page: Page, sentence: str, section: Section) -> Page:
    return replace(page, answer=f"{page.answer} {sentence}", sections=[*page.sections[:-1], section, page.sections[-1]])


def _sub_bundles(fit: NestedFit) -> Section:
    fibers = fit.groups["fibers"]
    names = [f"sub-bundle {number}" for number in range(int(fibers["sub_bundle"].max()) + 1)]
    return Section(
        "Sub-bundles",
        [
            Picture(plot_fibers(fibers["curves"].values, fibers["sub_bundle"].values, names), "Shared by all scans."),
            Picture(plot_shares(fit.shares), "Each scan's share of the largest sub-bundles, with 95% intervals."),
        ],
    )


def _methods(fit: NestedFit) -> str:
    settings = fit.settings
    shared = " All clusters shared one set of components (Denti et al. 2023)." * settings["shared_atoms"]
    counts = " Each cluster also had a rounded Gaussian for its counts (Canale and Dunson 2011)." * settings["counts"]
    rest = fit.unsampled
    predicted = f" Another {len(rest.scan):,} fibers were assigned in each draw, for the distances." if rest else ""
    return (
        f"{features_sentence(fit, 'by their spread within a sub-bundle')} Scans of up to "
        f"{fit.labels['fibers'].max():,} fibers were clustered by a nested Dirichlet process, in its finite symmetric "
        f"form with {settings['max_clusters']} clusters of {settings['max_components']} components, and with "
        f"concentrations {gamma_words(settings['concentration'])} over scans and "
        f"{gamma_words(settings['fiber_concentration'])} over fibers.{shared}{counts}{predicted} The reported "
        f"partition minimises expected variation of information (Wade and Ghahramani 2018). {sampling_sentence(fit)}"
    )
