"""The reports of the two along-tract methods."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

import bayesfiber
from bayesfiber.along_tract.painting import Geometry, at_points
from bayesfiber.along_tract.profiling.page import CHEN_CITATION
from bayesfiber.along_tract.resampling_test import TfceResult
from bayesfiber.core.wording import counted
from bayesfiber.plots.along_tract import (
    plot_effects,
    plot_error_checks,
    plot_group_profiles,
    plot_null_maxima,
    plot_overview,
)
from bayesfiber.plots.fibers import fibers_in_space, plot_fibers
from bayesfiber.report.checks import DIAGNOSTICS_CITATION, checks_section, sampling_sentence
from bayesfiber.report.page import Block, Interactive, Listing, Page, Picture, Section
from bayesfiber.studies.comparison import BOOTSTRAP_CITATIONS, Comparison
from bayesfiber.studies.effects import effect_meaning, scalar_name
from bayesfiber.studies.tract_profiles import profile_names
from bayesfiber.studies.tract_study import TractStudy

if TYPE_CHECKING:
    from bayesfiber.along_tract.fitting.fit import AlongTractFit

_TFCE_CITATION = (
    "Smith SM, Nichols TE (2009). Threshold-free cluster enhancement: addressing problems of smoothing, threshold "
    "dependence and localisation in cluster inference. NeuroImage 44, 83–98."
)
_MOST_LEADING = 4


def tfce_page(result: TfceResult, geometry: Geometry | None = None) -> Page:
    """The report of a resampling test."""
    study, table, settings = result.study, result.results, result.settings
    single, alpha = len(study.tested) == 1, settings["alpha"]
    leading = _leading(table, result.passed, table["t"].abs())
    found = _found(result.comparison, result.stretches, leading)
    if single:
        effects = plot_effects(table[profile_names(table).isin(leading)], scalar_name(study.scalar), result.stretches)
        found.append(
            Picture(effects, f"The effect, with its pointwise {100 - 100 * alpha:g}% interval. {effect_meaning(study)}")
        )
    found += _painted(study, result.passed, geometry or {})
    overview = plot_overview(study.nodes, table["t"].to_numpy(), result.passed, "t" if single else "√F")
    means = result.tracts.sort_values("p_fwer").dropna(axis=1, how="all")
    everywhere: list[Block] = [
        Picture(overview, f"The statistic at every node. A black line marks family-wise p ≤ {alpha:g}."),
        "TFCE borrows strength from neighbours, so a stretch can reach past the nodes that truly differ.",
        Picture(
            plot_group_profiles(study, result.stretches, result.comparison, compact=True), "Every tract's profiles."
        ),
        Listing(means, "Each tract's mean, as a test of its own, with a family-wise p over the tracts."),
    ]
    null = plot_null_maxima(result.maxima, table["tfce"].abs().max(), alpha, "TFCE over all tracts")
    checks: list[Block] = [Picture(null, "A node's family-wise p is the share of resamples that reach its own TFCE.")]
    powers = settings["extent_powers"]
    methods = (
        f"{_study_sentence(study)} {result.comparison.sentence} "
        f"{result.comparison.methods(len(result.maxima), settings['seed'])} The statistic was enhanced along each "
        f"tract by exact TFCE (E = {', '.join(f'{power:g}' for power in powers)}; H = {settings['height_power']:g}; "
        f"Smith and Nichols 2009, Chen et al. 2015){', each E on its own null scale' * (len(powers) > 1)}. "
        "Two-sided family-wise p values come from the maximum over all of these and all tracts."
    )
    sections = [Section("Where", found), Section("Every tract", everywhere), Section("Checks", checks)]
    citations = [CHEN_CITATION, _TFCE_CITATION, *BOOTSTRAP_CITATIONS]
    return Page(f"Along-tract test of {study.formula}", repr(result), sections, methods, citations)


def bayes_page(fit: "AlongTractFit", geometry: Geometry | None = None) -> Page:
    """The report of the Bayesian model."""
    study, percent = fit.study, f"{100 * fit.settings['probability']:g}%"
    comparison, leading = Comparison(study, "between"), _leading(fit.results, fit.passed, fit.clearest["clearance"])
    contrasts = fit.contrasts[profile_names(fit.contrasts).isin(leading)]
    caption = (
        f"The posterior mean, and a band that holds the effect at all nodes of all tracts at once with probability "
        f"{percent}. {effect_meaning(study)}"
    )
    found = _found(comparison, fit.stretches, leading)
    found.append(Picture(plot_effects(contrasts, scalar_name(study.scalar), fit.stretches), caption))
    clearance = fit.clearest["clearance"] * np.sign(fit.results["effect"].fillna(1))
    overview = plot_overview(study.nodes, clearance.to_numpy(), fit.passed, "effect ÷ half the band")
    everywhere: list[Block] = [
        Picture(overview, "The effect at every node. A black line marks where the band excludes 0."),
        Picture(plot_group_profiles(study, fit.stretches, comparison, compact=True), "Every tract's profiles."),
    ]
    errors = plot_error_checks(*fit.replicated_errors(), fit.scaled.offsets)
    predictive: list[Block] = [Picture(errors, "Posterior predictive check of the errors, in standard units.")]
    sections = [
        Section("Where", found + _painted(study, fit.passed, geometry or {})),
        Section("Every tract", everywhere),
        checks_section(fit, predictive),
    ]
    methods = (
        f"{_study_sentence(study)} Each profile was modelled as a sum of cosine waves with a variance for each wave, "
        f"which correlates errors along the tract. {_errors_sentence(fit)} The effect was a smooth Gaussian process on "
        f"each tract, with a heavy-tailed amplitude. Missing values were integrated out. We report where a {percent} "
        f"credible band, simultaneous over all nodes and tracts, excludes zero. {sampling_sentence(fit)}"
    )
    return Page(
        f"Along-tract model of {study.formula}", fit.answer, sections, methods, [DIAGNOSTICS_CITATION], fit.diagnose()
    )


def _errors_sentence(fit: "AlongTractFit") -> str:
    posterior = fit.groups["posterior"]
    if "tail" not in posterior:  # A file of format 1.
        return "Errors were normal, with a level for each subject, and a curve shared by a subject’s scans."
    kinds = {"subject": "subjects’ own curves", "slope": "their own slopes", "family": "families’ curves"}
    own = [kinds[name] for name in posterior["source"].values] if "source" in posterior.coords else []
    return f"Errors were multivariate t, with a spread for each group{'; they included ' * bool(own)}{', '.join(own)}."


def _study_sentence(study: TractStudy) -> str:
    tracts = counted(study.nodes["tractID"].nunique(), "tract")
    return (
        f"With bayesfiber {bayesfiber.__version__} we tested {study.term} in the model {study.formula}, on "
        f"{len(study.scans):,} scans of {study.people:,} subjects at {len(study.nodes):,} nodes of {tracts}, each node "
        f"with the scans that have it. {effect_meaning(study)}"
    )


def _leading(results: pd.DataFrame, passed: np.ndarray, strength: pd.Series) -> list[str]:
    """The profiles with most nodes that pass; or, if none does, the one that comes nearest."""
    by_profile = pd.DataFrame({"passed": passed, "strength": strength}).groupby(profile_names(results), sort=False)
    ranked = by_profile.agg({"passed": "sum", "strength": "max"}).sort_values(["passed", "strength"], ascending=False)
    return list(ranked.index[: np.clip((ranked["passed"] > 0).sum(), 1, _MOST_LEADING)])


def _found(comparison: Comparison[TractStudy], stretches: pd.DataFrame, leading: list[str]) -> list[Block]:
    study, levels = comparison.study, " and for each subject's own level" * (comparison.compared == "within")
    caption = f"Means of the subjects tested, adjusted for the other terms{levels}, with pointwise 95% intervals. "
    caption += "Shaded stretches differ." if len(stretches) else "This tract comes nearest to passing."
    picture = Picture(plot_group_profiles(study, stretches, comparison, only=leading), caption)
    if stretches.empty:
        return [
            picture,
            "No stretch passes. That does not show that there is no effect, least of all in a small study.",
        ]
    caption = f"Stretches, from their first node to their last, with the figures at their peak. {effect_meaning(study)}"
    return [picture, Listing(stretches.dropna(axis=1, how="all"), caption, limit=20)]


def _painted(study: TractStudy, passed: np.ndarray, geometry: Geometry) -> list[Block]:
    """The stretches on the bundles whose geometry is known."""
    by_node = study.nodes.assign(passed=passed).groupby(["tractID", "nodeID"], sort=False)["passed"].any()
    known = [tract for tract in study.nodes["tractID"].unique() if tract in geometry]
    pieces, labels = [], []
    for tract in [tract for tract in known if by_node[tract].any()] or known:
        curves = geometry[tract][:, np.unique(np.linspace(0, geometry[tract].shape[1] - 1, 50).round().astype(int))]
        pieces.append(np.stack([curves[:, :-1], curves[:, 1:]], axis=2).reshape(-1, 2, 3))
        labels.append(at_points(by_node[tract].to_numpy(int) - 1, curves[:, 1:]).ravel())
    if not pieces:
        return []
    shown = np.concatenate(pieces), np.concatenate(labels), ["differs"]
    caption = "The bundles that differ, with their stretches in blue." if passed.any() else "The bundles tested."
    return [
        Picture(plot_fibers(*shown, limit=len(shown[0])), caption),
        Interactive(fibers_in_space(*shown, limit=len(shown[0])), "Drag to turn."),
    ]
