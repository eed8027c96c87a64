"""The connections that differ, as a ring and as a matrix."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bayesfiber.plots.style import GRAY, colour_of, plain

_MOST_DRAWN, _MOST_NAMES = 400, 90
_LOWER, _HIGHER = colour_of(0), colour_of(5)


def plot_connections(results: pd.DataFrame, passed: np.ndarray, regions: Sequence[str], label: str) -> Figure:
    """A ring of the connections that ``passed``, beside a matrix of all with those marked.

    Parameters
    ----------
    results
        A test's or a fit's, with a row for every pair of ``regions``.
    label
        What the effect is of.
    """
    size = results["t"] if "t" in results else results["effect"] / (results["high"] - results["effect"])
    values, ends = size.to_numpy(), np.stack(np.triu_indices(len(regions), 1))
    shown = np.flatnonzero(passed)[np.argsort(-np.abs(values[passed]))][:_MOST_DRAWN]
    figure = Figure(figsize=(10, 5))
    ring, square = figure.add_axes((0, 0.02, 0.52, 0.96)), figure.add_axes((0.57, 0.12, 0.36, 0.72))
    _draw_ring(ring, regions, ends[:, shown], values[shown])
    if results["effect"].notna().any():
        handles = [Line2D([], [], color=colour, linewidth=2) for colour in (_LOWER, _HIGHER)]
        names = [f"{sign} effect on {plain(label, 24)}" for sign in ("negative", "positive")]
        figure.legend(handles, names, loc="upper right", ncols=2, frameon=False, fontsize=9)
    matrix = np.full((len(regions),) * 2, np.nan)
    matrix[*ends] = matrix[*ends[::-1]] = values
    reach, extent = np.nanmax(np.abs(values)), (0.5, len(regions) + 0.5, len(regions) + 0.5, 0.5)
    image = square.imshow(matrix, cmap="RdBu_r", vmin=-reach, vmax=reach, interpolation="nearest", extent=extent)
    square.plot(*ends[:, passed] + 1, "s", markersize=max(1, 220 / len(regions)), mfc="none", mec="black", mew=0.7)
    square.set(xlabel="region, in the table's order")
    bar = figure.colorbar(image, cax=figure.add_axes((0.94, 0.25, 0.012, 0.46)))
    bar.ax.set_title("t" if "t" in results else "effect ÷\nhalf band", fontsize=8)
    return figure


def _draw_ring(panel: Axes, regions: Sequence[str], ends: np.ndarray, values: np.ndarray) -> None:
    angle = np.pi / 2 - 2 * np.pi * (np.arange(len(regions)) + 0.5) / len(regions)
    points, along = np.column_stack([np.cos(angle), np.sin(angle)]), np.linspace(0, 1, 20)[:, None]
    first, last = points[ends][:, :, None]
    curves = (1 - along) ** 2 * first + along**2 * last + 0.5 * along * (1 - along) * (first + last)
    widths = 0.6 + 1.6 * np.abs(values) / np.abs(values).max(initial=1)
    panel.add_collection(
        LineCollection(curves, colors=np.where(values < 0, _LOWER, _HIGHER).tolist(), linewidths=widths)
    )
    degree = np.bincount(ends.ravel(), minlength=len(regions))
    panel.scatter(points[:, 0], points[:, 1], s=6 + 10 * np.sqrt(degree), c=np.where(degree, "black", GRAY), zorder=3)
    named = np.argsort(-degree, kind="stable")[: min((degree > 0).sum(), _MOST_NAMES)]
    for at in named:
        right = points[at, 0] >= 0
        turn: dict = {"rotation": np.degrees(angle[at]) + 180 * (not right), "rotation_mode": "anchor"}
        x, y = 1.06 * points[at]
        panel.text(x, y, plain(regions[at], 22), ha="left" if right else "right", va="center", size=7, **turn)
    room = 1.15 + 0.035 * min(22, max((len(regions[at]) for at in named), default=0))
    panel.set(xlim=(-room, room), ylim=(-room, room), aspect="equal")
    panel.set_axis_off()
