"""The report of a nested mixture, and of the study around it."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesfiber.curves.comparing.scan_study import SubjectRecovery
from bayesfiber.curves.fitting.nested_fit import NestedFit
from bayesfiber.curves.pages.population import population_page, pose_sentence
from bayesfiber.curves.pages.shared import (
    CANALE,
    CITATIONS,
    features_sentence,
    gamma_words,
    predictive_checks,
    weights_words,
)
from bayesfiber.curves.regression.fit import PopulationFit
from bayesfiber.plots.curves import plot_shares, plot_uncertainty
from bayesfiber.plots.fibers import plot_fibers
from bayesfiber.report.checks import checks_section, sampling_sentence
from bayesfiber.report.page import Block, Listing, Page, Picture, Section, fiber_views

DENTI = (
    "Denti F, Camerlenghi F, Guindani M, Mira A (2023). A common atoms model for the Bayesian nonparametric analysis "
    "of nested data. Journal of the American Statistical Association 118, 405–416."
)


def compare_page(fit: NestedFit, brief: bool = False) -> Page:
    """The clusters of scans, how sure they are, and the checks. A ``brief`` page draws no fibers."""
    labels, curves = fit.labels, fit.groups["fibers"]["curves"].values
    cluster, order = labels["cluster"].to_numpy(), labels.sort_values("cluster", kind="stable")["scan"]
    names = [f"cluster {number}" for number in range(cluster.max() + 1)]
    scans = [
        *(
            []
            if brief
            else fiber_views(curves, cluster[fit.owner], names, "The fitted fibers, by their scan's cluster.")
        ),
        Listing(labels.round(3), "Each scan's cluster, its count of streamlines, and the distinct fibers fitted."),
    ]
    uncertainty: list[Block] = [
        Picture(
            plot_uncertainty(fit.cluster_count, fit.coclustering.loc[order, order], fit.distances.loc[order, order]),
            "Scans are in order of cluster. Distances are between their distributions of fibers.",
        ),
        "Scans in one cluster may still differ a little, and the distances say how much. Two samples of one bundle are "
        "at 0 on average, whatever their sizes. Distances do not depend on the chains.",
    ]
    sections = [Section("Scans", scans), Section("Uncertainty", uncertainty)]
    if fit.settings["shared_atoms"] and not brief:
        sections.append(_sub_bundles(fit))
    sections.append(checks_section(fit, [] if brief else predictive_checks(fit, fit.predictive())))
    citations = [*CITATIONS, *[CANALE] * fit.settings["counts"], *[DENTI] * fit.settings["shared_atoms"]]
    return Page("Which scans are alike", fit.answer, sections, _methods(fit), citations, fit.diagnose())


def with_subjects(page: Page, recovery: SubjectRecovery) -> Page:
    """The page, also saying how well the same person is found again."""
    sentence = f"Against the subjects, the adjusted Rand index is {recovery.adjusted_rand:.2f}"
    if np.isfinite(recovery.nearest_is_same):
        sentence += f", and the nearest scan is the same person's for {recovery.nearest_is_same:.0%}"
    explained = (
        f"{sentence}. The Rand index is {recovery.rand:.2f}. Both indices are 1 when each person is one cluster."
    )
    return _extended(page, f"{sentence}.", Section("Subjects", [explained]))


def with_population(page: Page, population: PopulationFit) -> Page:
    """The page with the population model. With a term to test that leads, and the clusters keep their own verdict."""
    own = population_page(population)
    both: dict[str, Any] = {
        "methods": f"{own.methods} {page.methods.removeprefix(pose_sentence(population.settings['register']))}",
        "citations": [*dict.fromkeys([*own.citations, *page.citations])],
    }
    if not population.settings["term"]:
        *sections, checks = page.sections
        answer = f"{page.answer} {own.answer}" if len(population.icc) else page.answer
        return replace(page, answer=answer, sections=[*sections, *own.sections[:-1], checks], **both)
    assert page.diagnosis
    verdict = page.diagnosis.verdict
    clusters = (
        page.answer if verdict == "ok" else f"The clusters of scans have not settled (their verdict is “{verdict}”)."
    )
    remarks: list[Block] = [
        f"{page.answer} Their own verdict is “{verdict}”. {page.diagnosis.headline}",
        "The regression does not rest on them, so they get only a short run unless --budget or --draws is given.",
        *page.diagnosis.reasons,
    ]
    first, *middle, checks = page.sections
    sections = [
        *own.sections[:-1],
        Section("Clusters of scans", [*remarks, *first.blocks]),
        *middle,
        replace(own.sections[-1], title="Checks of the regression"),
        replace(checks, title="Checks of the clusters"),
    ]
    return replace(own, answer=f"{own.answer} {clusters}", sections=sections, **both)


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
    fusion = settings.get("fusion")
    fused = f" Clusters that lay about as near as nearest scans do were fused (fusion {fusion:g})." if fusion else ""
    units = "to z-scores" if settings.get("z_scores") else "by their spread within a sub-bundle"
    return (
        f"{pose_sentence(fit.registration.method)} {features_sentence(fit, units)} Scans of up to "
        f"{fit.labels['fibers'].max():,} fibers were clustered by a nested Dirichlet process with "
        f"{weights_words(settings)}, {settings['max_clusters']} clusters of {settings['max_components']} components, "
        f"and concentrations {gamma_words(settings['concentration'])} over scans and "
        f"{gamma_words(settings['fiber_concentration'])} over fibers.{shared}{counts}{fused} The reported "
        f"partition minimises expected variation of information (Wade and Ghahramani 2018). {sampling_sentence(fit)}"
    )
