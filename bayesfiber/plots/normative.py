"""People beside a norm."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayesfiber.plots.along_tract import plot_bands
from bayesfiber.plots.style import GRAY, colour_of, new_figure


def plot_centiles(
    centiles: pd.DataFrame, scalar: str, marked: pd.DataFrame | None = None, *, compact: bool = False
) -> Figure:
    """A panel for each tract, with the norm's bands and, if the table has it, one person's ``value``.

    Parameters
    ----------
    centiles
        From ``scores.centiles()``, or from a norm's ``predict`` for one row.
    marked, compact
        As in `plot_bands`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> plot_centiles(scores.of("subject_000").centiles(), "FA").savefig("patient.pdf")
    """
    curves = {"healthy people": ("2.5", "50", "97.5"), "their middle half": ("25", "50", "75")}
    curves |= {"this person": ("value",) * 3} if "value" in centiles else {}
    rows = pd.concat(
        centiles.assign(curve=name, low=centiles[low], line=centiles[line], high=centiles[high])
        for name, (low, line, high) in curves.items()
    )
    return plot_bands(rows, scalar, marked, compact=compact, colours=[colour_of(4), colour_of(0), colour_of(5)])


def plot_people(p: np.ndarray, control: np.ndarray, alpha: float) -> Figure:
    """Each group's sorted p values against those that as many healthy people would have."""
    figure, (panel,) = new_figure()
    for members, name, colour in (control, "controls, each left out", colour_of(0)), (~control, "others", colour_of(5)):
        if count := members.sum():
            panel.plot(
                np.arange(1, count + 1) / (count + 1),
                np.sort(np.maximum(p[members], 1e-12)),
                "o",
                color=colour,
                label=name,
                ms=4,
            )
    line = np.geomspace(1 / (len(p) + 1), 1, 50)
    panel.plot(line, line, color=GRAY, zorder=0)
    panel.axhline(alpha, color="black", linestyle="--", linewidth=0.8, label=f"p = {alpha:g}")
    panel.set(xscale="log", yscale="log", xlabel="p expected of healthy people", ylabel="p for the whole brain")
    panel.legend(frameon=False)
    return figure
