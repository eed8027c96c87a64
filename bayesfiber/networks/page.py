"""The reports of the two methods for networks."""

import numpy as np
import pandas as pd

import bayesfiber
from bayesfiber.networks.fit import NetworkFit
from bayesfiber.networks.resampling_test import NetworkResult
from bayesfiber.plots.along_tract import plot_null_maxima
from bayesfiber.plots.connections import plot_connections
from bayesfiber.report.checks import DIAGNOSTICS_CITATION, checks_section, sampling_sentence
from bayesfiber.report.page import Block, Listing, Page, Picture, Section
from bayesfiber.studies.comparison import BOOTSTRAP_CITATIONS
from bayesfiber.studies.effects import effect_meaning

_NBS_CITATION = (
    "Zalesky A, Fornito A, Bullmore ET (2010). Network-based statistic: identifying differences in brain networks. "
    "NeuroImage 53, 1197–1207."
)


def resampling_page(result: NetworkResult) -> Page:
    """The connections and subnetworks that pass, and the null distribution."""
    study, table, settings = result.study, result.results, result.settings
    alpha, joined = settings["alpha"], result.subnetworks
    shown = (table, result.passed, study.regions, study.scalar)
    found = _found(Picture(plot_connections(*shown), _caption(f"family-wise p ≤ {alpha:g}")), result.connections)
    subnetworks: list[Block] = [
        f"A subnetwork joins connections of one sign whose t passes {settings['threshold']:g}. Its p value is for the "
        "whole: it does not show that any one of its connections differs."
    ]
    if len(passing := joined[joined["p_fwer"] <= alpha]):
        pairs = ["region_1", "region_2"]
        members = pd.MultiIndex.from_frame(table[pairs]).isin(pd.MultiIndex.from_frame(passing[pairs]))
        subnetworks.append(Picture(plot_connections(table, members, *shown[2:]), "The subnetworks that pass."))
    if len(joined):
        summary = joined.groupby("subnetwork")[["connections", "p_fwer"]].first().reset_index()
        subnetworks.append(Listing(summary, "Subnetworks, the largest first.", limit=10))
    null = plot_null_maxima(result.maxima, table["t"].abs().max(), alpha, "|t| over all connections")
    checks: list[Block] = [Picture(null, "A connection's family-wise p is the share of resamples that reach its t.")]
    methods = (
        f"With bayesfiber {bayesfiber.__version__} we tested {study.term} in the model {study.formula} at "
        f"{table['t'].count():,} connections among {len(study.regions)} regions. {result.comparison.sentence} "
        f"{effect_meaning(study)} {result.comparison.methods(len(result.maxima), settings['seed'])} Two-sided "
        "family-wise p values come from the largest statistic over all connections; and, for subnetworks, from the "
        f"most connections in one, at a threshold of {settings['threshold']:g} (Zalesky et al. 2010)."
    )
    sections = [Section("Connections", found), Section("Subnetworks", subnetworks), Section("Checks", checks)]
    return Page(
        f"Network test of {study.formula}", repr(result), sections, methods, [*BOOTSTRAP_CITATIONS, _NBS_CITATION]
    )


def bayes_page(fit: NetworkFit) -> Page:
    """The connections whose band excludes zero, the regions' odds, and the chains."""
    settings, percent = fit.settings, f"{100 * fit.settings['probability']:g}%"
    picture = plot_connections(fit.results, fit.passed, fit.regions, settings["scalar"])
    odds = np.exp(fit.groups["posterior"]["region_odds"].quantile([0.5, 0.025, 0.975], ("chain", "draw")).values.T)
    regions = pd.DataFrame(odds, fit.regions, ["odds ratio", "low", "high"]).sort_values("odds ratio", ascending=False)
    caption = "By how much a region multiplies the odds that its connections have a marked effect, with 95% intervals."
    methods = (
        f"We tested {settings['term']} in the model {settings['formula']} at {fit.results['effect'].count():,} "
        f"connections. {settings['effect']} Each connection's robust t was turned into a z-score. Effects came from a "
        "mixture of a narrow and a wide normal distribution, whose log odds were the sum of a constant and of terms "
        f"for the two regions. We report where a {percent} credible band, simultaneous over all connections, excludes "
        f"zero. {sampling_sentence(fit)}"
    )
    sections = [
        Section("Connections", _found(Picture(picture, _caption(f"a {percent} band excludes 0")), fit.connections)),
        Section("Regions", [Listing(regions.reset_index(names="region"), caption, limit=10)]),
        checks_section(fit),
    ]
    return Page(
        f"Network model of {settings['formula']}", fit.answer, sections, methods, [DIAGNOSTICS_CITATION], fit.diagnose()
    )


def _caption(criterion: str) -> str:
    return f"Left: the connections where {criterion}. Right: every connection, with those outlined below the diagonal."


def _found(picture: Picture, connections: pd.DataFrame) -> list[Block]:
    if connections.empty:
        return [
            picture,
            "No connection passes. That does not show that there is no effect, least of all in a small study.",
        ]
    return [
        picture,
        Listing(connections.dropna(axis=1, how="all"), "The connections that pass, the clearest first.", 30),
    ]
