"""The report of the ACE model."""

import numpy as np

from bayesfiber.connectome.network_tables import Networks
from bayesfiber.connectome.page import CONNECTOME_CITATION
from bayesfiber.core.wording import counted
from bayesfiber.plots.networks import plot_matrix
from bayesfiber.plots.twins import plot_heritability, plot_twin_correlations
from bayesfiber.report.checks import DIAGNOSTICS_CITATION, checks_section, sampling_sentence
from bayesfiber.report.page import Block, Listing, Page, Picture, Section
from bayesfiber.twins.fit import TwinFit

_SHOWN = ["trait", "h2", "low", "high", "c2", "e2", "h2_ml", "p_adjusted", "p_fdr", "kurtosis", "mz_pairs", "dz_pairs"]


def twin_page(fit: TwinFit) -> Page:
    """The estimates, a predictive check of the twin correlations, and the chains."""
    table = fit.results.dropna(subset="h2")
    listed = table.sort_values("h2", ascending=False)[_SHOWN].round(dict.fromkeys([*_SHOWN[1:7], "kurtosis"], 2))
    estimates: list[Block] = [
        Picture(plot_heritability(table), "95% intervals; blue where p < 0.05 after Bonferroni's correction."),
        "An interval never reaches 0, because the prior gives that point no mass. The p-values say whether a trait "
        "is heritable at all.",
        Listing(listed, "Shares of the variance: genes (h2), common (c2) and unique (e2) environment.", limit=30),
    ]
    if regions := fit.settings.get("regions"):
        matrix = Networks(np.empty((0, 0)), tuple(regions)).square(fit.results["h2"].to_numpy())
        caption = "Each connection's heritability; blank where it could not be fitted."
        estimates.insert(0, Picture(plot_matrix(matrix, regions, "heritability", (0, 1)), caption))
    sections = [Section("Heritability", estimates), checks_section(fit, _predictive(fit))]
    citations = [CONNECTOME_CITATION, DIAGNOSTICS_CITATION]
    return Page("Heritability", fit.answer, sections, _methods(fit), citations, fit.diagnose())


def _predictive(fit: TwinFit) -> list[Block]:
    table = fit.predictive_correlations()
    missed = sum(
        int((~table[f"r_{kind}"].between(table[f"{kind}_low"], table[f"{kind}_high"])).sum()) for kind in ("mz", "dz")
    )
    caption = (
        f"{missed:,} of {2 * len(table):,} observed twin correlations lie outside their posterior predictive interval "
        "(orange); up to one in twenty should. A fraternal correlation below half the identical one suggests "
        "non-additive genetic effects, which this model counts as additive."
    )
    return [Picture(plot_twin_correlations(table), caption)]


def _methods(fit: TwinFit) -> str:
    table, priors, terms = fit.results, fit.settings["priors"], list(fit.settings["covariate_means"])
    ranked = " after a rank-based inverse normal transform"
    automatic = f"{ranked} of any with heavy tails, and a split into two values of any that most people had at one end"
    transform = {"log": " after log(x + 1)", "rank": ranked, "auto": automatic}
    more = " Traits of two values were modelled by a normal liability." * bool(fit.settings.get("two_values"))
    if "ratio_scale" in priors:
        more += " Each zygosity had its own variance, and the test had to pass both with and without that."
    return (
        f"We fitted the ACE twin model to {counted(int(table['h2'].notna().sum()), 'trait')}"
        f"{transform.get(fit.settings.get('transform', ''), '')}, as in Zhang et al. (2018), in up to "
        f"{table['mz_pairs'].max():,} identical and {table['dz_pairs'].max():,} fraternal pairs, keeping twins whose "
        f"partner was missing{', and adjusting the mean for ' + ', '.join(terms) if terms else ''}. The shares of "
        f"variance had a Dirichlet({', '.join(f'{value:g}' for value in priors['concentration'])}) prior; we report "
        "posterior means and central 95% intervals. A = 0 was tested by the likelihood ratio, against a 50:50 mixture "
        f"of χ²₀ and χ²₁, with Bonferroni's and Benjamini and Hochberg's corrections.{more} "
        f"{sampling_sentence(fit)}"
    )
