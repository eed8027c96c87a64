"""Figures of the ACE model."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayesfiber.plots.style import GRAY, colour_of, new_figure, plain

_MOST_NAMES = 30


def plot_heritability(table: pd.DataFrame) -> Figure:
    """h² with its interval for each trait, from ``TwinFit.results``; colour marks p < 0.05 after Bonferroni."""
    table = table.dropna(subset="h2").sort_values("h2")
    places, named = np.arange(len(table)), len(table) <= _MOST_NAMES
    colours = [colour_of(0) if p < 0.05 else GRAY for p in table["p_adjusted"]]
    figure, (axes,) = new_figure(height=1.2 + 0.25 * len(table) if named else 4.0)
    axes.hlines(places, table["low"], table["high"], colors=colours, linewidth=3 if named else 0.6)
    axes.plot(table["h2"], places, "o" if named else "-", color="black", label="posterior mean")
    if named:
        axes.plot(table["h2_ml"], places, "x", color=colour_of(5), label="maximum likelihood")
        axes.set_yticks(places, map(plain, table["trait"]))
    axes.set(xlim=(-0.01, 1.01), ylim=(-1, len(table)), xlabel="heritability", ylabel="" if named else "traits, sorted")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def plot_twin_correlations(table: pd.DataFrame) -> Figure:
    """Observed correlations against their predictive intervals, from ``TwinFit.predictive_correlations``."""
    figure, panels = new_figure(1, 2, height=3.6)
    for axes, kind, title in zip(panels, ("mz", "dz"), ("Identical twins", "Fraternal twins"), strict=True):
        seen, low, high = table[f"r_{kind}"], table[f"{kind}_low"], table[f"{kind}_high"]
        colours = np.where((seen < low) | (seen > high), colour_of(5), colour_of(0))
        axes.axline((0, 0), (1, 1), color="black", linewidth=0.8)
        axes.vlines(seen, low, high, colors=colours, linewidth=3 if len(table) <= _MOST_NAMES else 0.4)
        axes.set(title=title, xlabel="observed correlation", ylabel="predicted, central 95%")
    return figure
