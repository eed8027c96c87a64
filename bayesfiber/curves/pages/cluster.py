"""The report of a fiber mixture."""

import numpy as np
import pandas as pd

from bayesfiber.core.subsets import spread
from bayesfiber.core.wording import counted
from bayesfiber.curves.fitting.fiber_fit import FiberFit
from bayesfiber.curves.pages.shared import CITATIONS, features_sentence, gamma_words, predictive_checks, weights_words
from bayesfiber.plots.curves import plot_uncertainty
from bayesfiber.plots.fibers import plot_fiber_values
from bayesfiber.posterior.partition import coclustering
from bayesfiber.report.checks import checks_section, sampling_sentence
from bayesfiber.report.page import Block, Listing, Page, Picture, Section, fiber_views


def cluster_page(fit: FiberFit) -> Page:
    """The bundles, how sure they are, and the checks."""
    fibers = fit.groups["fibers"]
    curves, cluster = fibers["curves"].values, fibers["cluster"].values
    names = [f"cluster {number}" for number in fit.clusters["cluster"]]
    table = fit.clusters.round(3).rename(columns={"mean_probability": "mean probability"})
    bundles = [
        *fiber_views(curves, cluster, names, "The fitted fibers, by bundle."),
        Listing(table, "Each bundle's share of the distinct fibers, with a 95% interval from low to high."),
    ]
    uncertainty: list[Block] = [
        Picture(
            plot_fiber_values(curves, fibers["probability"].values, "probability of its bundle", (0, 1), "cividis_r"),
            "Light fibers are those that the draws often put in another bundle.",
        ),
        Picture(plot_uncertainty(fit.cluster_count, _coclustering(fit)), "The map shows up to 200 fibers, by bundle."),
        f"The model flags {counted(len(fit.outliers), 'streamline')} as outlying. The probabilities allow for doubt "
        "about how firmly fibers must touch, and about which fibers were sampled. Bundles that no gap divides, such as "
        "the sectors of a fan, may still be joined with confidence.",
    ]
    sections = [
        Section("Bundles", bundles),
        Section("Uncertainty", uncertainty),
        checks_section(fit, predictive_checks(fit, fit.predictive)),
    ]
    return Page(f"Bundles in {fit.settings['source']}", fit.answer, sections, _methods(fit), CITATIONS, fit.diagnose())


def _coclustering(fit: FiberFit) -> pd.DataFrame:
    fibers, draws = fit.groups["fibers"], fit.groups["assignments"]
    shown = spread(np.lexsort((fibers["component"].values, fibers["cluster"].values)), 200)
    bundles = fit.by_fiber("bundle")[..., shown]
    names = draws["fiber"].values[shown]
    return pd.DataFrame(coclustering(spread(bundles.reshape(-1, len(shown)), 400)), names, names)


def _methods(fit: FiberFit) -> str:
    settings = fit.settings
    subset = ""
    if settings["sampled"] < settings["distinct"]:
        subset = (
            f" It was fitted to {settings['sampled']:,} of the {settings['distinct']:,} distinct fibers, drawn at "
            "random within strata of size, and the others were assigned by their nearest fitted ones."
        )
    fused = ""
    if settings["fusion"] is not None:
        fused = (
            f" In each draw, groups of fibers that touch were fused into bundles (threshold {settings['fusion']:g})."
        )
    units = "to z-scores" if settings.get("z_scores") else "to unit variance"
    return (
        f"{features_sentence(fit, units)} The mixture had up to {settings['max_components']} components, with "
        f"{weights_words(settings)} and a {gamma_words(settings['concentration'])} concentration.{subset}{fused} The "
        "reported partition minimises expected variation of information (Wade and Ghahramani 2018). "
        f"{sampling_sentence(fit)}"
    )
