"""Traces and rank plots of monitored quantities."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from bayesfiber.plots.style import GRAY, colour_of, new_figure, plain


def plot_chains(draws: xr.DataArray) -> Figure:
    """A row for each quantity of ``draws`` (chain, draw, quantity): its traces, and each chain's ranks."""
    figure, axes = new_figure(draws.sizes["quantity"], 2, height=1.5, width_ratios=(3, 2))
    bins = min(20, draws.sizes["draw"] // 5)
    rng = np.random.default_rng(0)
    for row, name in enumerate(draws["quantity"].values):
        trace, rank = axes[2 * row : 2 * row + 2]
        values = np.nan_to_num(draws.values[:, :, row], posinf=0, neginf=0)
        # Ties are broken at random; otherwise a discrete quantity piles up in a few bins.
        ranks = np.lexsort((rng.random(values.size), values.ravel())).argsort().reshape(values.shape) / values.size
        for chain, (series, positions) in enumerate(zip(values, ranks, strict=True)):
            trace.plot(series, color=colour_of(chain), linewidth=0.5, alpha=0.8)
            rank.stairs(*np.histogram(positions, bins, (0, 1), density=True), color=colour_of(chain), baseline=None)
        rank.axhline(1, color=GRAY, linestyle="--", linewidth=1)
        rank.set(ylim=(0, max(2, rank.get_ylim()[1])), yticks=[])
        trace.set_title(plain(name, 70), loc="left", fontsize=10)
    axes[-2].set_xlabel("draw")
    axes[-1].set_xlabel("rank among all chains")
    return figure
