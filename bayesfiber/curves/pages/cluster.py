"""The report of a fiber mixture."""

import numpy as np
import pandas as pd

from bayesfiber.core.subsets import spread
from bayesfiber.core.wording import counted
from bayesfiber.curves.fitting.fiber_fit import FiberFit
from bayesfiber.curves.pages.shared import CITATIONS, features_sentence, gamma_words, predictive_checks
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
        f"The model flags {counted(len(fit.outliers), 'streamline')} as outlying. These probabilities hold under the "
        "model: bundles that run into one another, as the sectors of a fan do, may be joined or cut with confidence.",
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
    bundles = np.take_along_axis(draws["fused_into"].values, draws["label"].values[..., shown], axis=2)
    names = draws["fiber"].values[shown]
    return pd.DataFrame(coclustering(spread(bundles.reshape(-1, len(shown)), 400)), names, names)


def _methods(fit: FiberFit) -> str:
    settings = fit.settings
    subset = ""
    if settings["sampled"] < settings["distinct"]:
        subset = (
            f" It was fitted to {settings['sampled']:,} of the {settings['distinct']:,} distinct fibers, spread evenly "
            "by size, and the others were assigned from its draws."
        )
    return (
        f"{features_sentence(fit, 'to unit variance')} The mixture had up to {settings['max_components']} components, "
        f"with symmetric Dirichlet weights and a {gamma_words(settings['concentration'])} concentration.{subset} In "
        f"each draw, components that touch were fused into bundles (threshold {settings['fusion']:g}). The reported "
        f"partition minimises expected variation of information (Wade and Ghahramani 2018). {sampling_sentence(fit)}"
    )
