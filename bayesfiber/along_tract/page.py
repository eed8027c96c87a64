"""The reports of the two along-tract methods."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

import bayesfiber
from bayesfiber.along_tract.fitting.fit import AlongTractFit
from bayesfiber.along_tract.profiling.page import CHEN_CITATION
from bayesfiber.along_tract.resampling_test import TfceResult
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
from bayesfiber.studies.tract_study import TractStudy

Geometry = Mapping[str, np.ndarray]

_TFCE_CITATIONS = (
    CHEN_CITATION,
    "Smith SM, Nichols TE (2009). Threshold-free cluster enhancement: addressing problems of smoothing, threshold "
    "dependence and localisation in cluster inference. NeuroImage 44, 83–98.",
    "Freedman D, Lane D (1983). A nonstochastic interpretation of reported significance levels. Journal of Business "
    "and Economic Statistics 1, 292–298.",
)


def tfce_page(result: TfceResult, geometry: Geometry | None = None) -> Page:
    """The report of a permutation test; ``geometry`` has curves (fibers, nodes, 3) by tract."""
    study, table, settings = result.study, result.results, result.settings
    single, alpha = len(study.tested) == 1, settings["alpha"]
    overview = plot_overview(study.nodes, table["t"].to_numpy(), result.passed, "t" if single else "√F")
    profiles = [_group_profiles(study, result.stretches)]
    if single:
        caption = f"The effect, with its pointwise {100 - 100 * alpha:g}% interval. {study.effect_meaning}"
        profiles.append(Picture(plot_effects(table, study.scalar, result.stretches), caption))
    by_tract = table.assign(t=table["t"].abs()).groupby("tractID", sort=False)
    tracts = by_tract.agg(**{"smallest p_fwer": ("p_fwer", "min"), "largest |t|": ("t", "max")}, **_COUNTS)
    checks: list[Block] = [
        Picture(
            plot_null_maxima(result.maxima, table["tfce"].abs().max(), alpha),
            "A node's family-wise p is the share of these permutations that reach its own TFCE.",
        ),
        Listing(tracts.sort_values("smallest p_fwer").reset_index(), "Every tract, with its scans at a node."),
    ]
    scheme = "scans within each subject" if result.compared == "within" else "subjects"
    methods = (
        f"{_study_sentence(study)} We used bayesfiber {bayesfiber.__version__} to fit this model at each node"
        f"{' to each subject’s mean' if study.repeated and result.compared == 'between' else ''}"
        f"{', with an intercept for each subject' if result.compared == 'within' else ''}. The "
        f"{'t statistic' if single else 'root of the F statistic'} was enhanced along each tract by exact TFCE (E = "
        f"{settings['extent_power']:g}, H = {settings['height_power']:g}; Smith and Nichols 2009, Chen et al. 2015). "
        f"Two-sided family-wise p values come from its maximum over all tracts in {len(result.maxima):,} permutations "
        f"of {scheme} (seed {settings['seed']}), by the method of Freedman and Lane (1983)."
    )
    found = _where(study, result.stretches, result.passed, geometry or {})
    found.append(Picture(overview, f"The statistic at every node. A black line marks family-wise p ≤ {alpha:g}."))
    found.append("TFCE borrows strength from neighbours, so a stretch can reach past the nodes that truly differ.")
    sections = [Section("Where", found), Section("Profiles", profiles), Section("Checks", checks)]
    return Page(f"Along-tract test of {study.formula}", repr(result), sections, methods, _TFCE_CITATIONS)


def bayes_page(fit: AlongTractFit, geometry: Geometry | None = None) -> Page:
    """The report of the Bayesian model."""
    study, percent = fit.study, f"{100 * fit.settings['probability']:g}%"
    clearance = fit.clearest["clearance"] * np.sign(fit.results["effect"].fillna(1))
    overview = plot_overview(study.nodes, clearance.to_numpy(), fit.passed, "effect ÷ half the band")
    found = _where(study, fit.stretches, fit.passed, geometry or {})
    found.append(Picture(overview, "The effect at every node. A black line marks where the band excludes 0."))
    caption = (
        f"The posterior mean, and a band that holds the effect at all nodes of all tracts at once with probability "
        f"{percent}. Weak effects are shrunk towards 0, so the band can understate them. {study.effect_meaning}"
    )
    effects = Picture(plot_effects(fit.contrasts, study.scalar, fit.stretches), caption)
    errors = plot_error_checks(*fit.replicated_errors(), fit.scaled.offsets)
    counts = fit.results.groupby("tractID", sort=False).agg(**_COUNTS).reset_index()
    predictive: list[Block] = [
        Picture(
            errors,
            "Posterior predictive check, in standard units. If the data's tails lie far outside the model's, look "
            "for outlying scans, and compare with the permutation test, which does not assume normal errors.",
        ),
        Listing(counts, "The scans at a node, in every tract."),
    ]
    methods = (
        f"{_study_sentence(study)} Each profile was modelled as a sum of cosine waves with a variance for each wave, "
        f"which correlates errors along the tract, plus a level for each subject over all tracts"
        f"{' and a curve shared by a subject’s scans' if study.repeated else ''}. The effect was a smooth Gaussian "
        f"process on each tract, whose amplitudes had a half-Cauchy prior with a shared scale (half-normal, "
        f"{fit.settings['effect_scale']:g} residual SD). Missing values were integrated out. We report where a "
        f"{percent} credible band, simultaneous over all nodes and tracts, excludes zero. {sampling_sentence(fit)}"
    )
    profiles = Section("Profiles", [_group_profiles(study, fit.stretches), effects])
    sections = [Section("Where", found), profiles, checks_section(fit, predictive)]
    title = f"Along-tract model of {study.formula}"
    return Page(title, fit.answer, sections, methods, [DIAGNOSTICS_CITATION], fit.diagnose())


_COUNTS = {"fewest scans": ("n", "min"), "most scans": ("n", "max")}


def _study_sentence(study: TractStudy) -> str:
    return (
        f"We tested {study.term} in the model {study.formula}, on {len(study.scans):,} scans of "
        f"{study.subject[-1] + 1:,} subjects at {len(study.nodes):,} nodes of {study.nodes['tractID'].nunique()} "
        f"tracts, each node with the scans that have it. {study.effect_meaning}"
    )


def _group_profiles(study: TractStudy, stretches: pd.DataFrame) -> Picture:
    caption = "Group means over subjects, not adjusted for other terms, with pointwise 95% intervals."
    return Picture(plot_group_profiles(study, stretches), caption + " Shaded stretches differ." * bool(len(stretches)))


def _where(study: TractStudy, stretches: pd.DataFrame, passed: np.ndarray, geometry: Geometry) -> list[Block]:
    """The stretches as a table, and painted on the bundles whose geometry is known."""
    blocks: list[Block] = [
        "No stretch passes. That does not show that there is no effect, least of all in a small study."
    ]
    if len(stretches):
        table = stretches.dropna(axis=1, how="all")
        caption = "Stretches, from their first node to their last, with the figures at their peak."
        blocks = [Listing(table, f"{caption} {study.effect_meaning}")]
    known = [tract for tract in study.nodes["tractID"].unique() if tract in geometry]
    pieces, labels = [], []
    for tract in [tract for tract in known if tract in set(stretches["tractID"])] or known:
        own, curves = passed[(study.nodes["tractID"] == tract).to_numpy()], geometry[tract]
        steps = np.unique(np.linspace(0, curves.shape[1] - 1, 50).round().astype(int))
        middles = ((steps[:-1] + steps[1:]) / 2 / steps[-1] * (len(own) - 1)).round().astype(int)
        pieces.append(np.stack([curves[:, steps[:-1]], curves[:, steps[1:]]], axis=2).reshape(-1, 2, 3))
        labels.append(np.tile(own[middles] - 1, len(curves)))
    if pieces:
        caption = "The bundles that differ, with their stretches in blue." if passed.any() else "The bundles tested."
        blocks += _painted(np.concatenate(pieces), np.concatenate(labels), caption)
    return blocks


def _painted(segments: np.ndarray, labels: np.ndarray, caption: str) -> list[Block]:
    return [
        Picture(plot_fibers(segments, labels, ["differs"], limit=len(segments)), caption),
        Interactive(fibers_in_space(segments, labels, ["differs"], limit=len(segments)), "Drag to turn."),
    ]
