"""Streamlines as pictures: three flat views, and one that turns."""

import html
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bayesfiber.plots.style import PALETTE, colour_of, new_figure, plain

AXIS_NAMES = ("left to right (mm)", "posterior to anterior (mm)", "inferior to superior (mm)")
VIEWS = (("Sagittal", 1, 2), ("Coronal", 0, 2), ("Axial", 0, 1))


def plot_fibers(curves: np.ndarray, labels: np.ndarray, names: Sequence[str], limit: int = 1500) -> Figure:
    """Three views of ``curves`` (fibers, nodes, 3), coloured by position in ``names``; -1 is gray."""
    shown = _sample(len(curves), limit)
    figure, _ = _three_views(curves[shown], colors=[colour_of(label) for label in labels[shown]])
    if 1 < len(names) <= len(PALETTE):
        handles = [Line2D([], [], color=colour_of(position), linewidth=3) for position in range(len(names))]
        columns = max(1, min(7, 100 // (max(len(plain(name)) for name in names) + 7)))
        figure.legend(handles, map(plain, names), loc="outside lower center", ncols=columns, frameon=False)
    return figure


def plot_fiber_values(
    curves: np.ndarray,
    values: np.ndarray,
    label: str,
    limits: tuple[float, float],
    colormap: str = "viridis",
    limit: int = 1500,
) -> Figure:
    """Three views, coloured by a value for each fiber (fibers,) or each node (fibers, nodes)."""
    shown = _sample(len(curves), limit)
    curves, values = curves[shown], values[shown]
    if values.ndim == 2:
        curves = np.stack([curves[:, :-1], curves[:, 1:]], axis=2).reshape(-1, 2, 3)
        values = ((values[:, :-1] + values[:, 1:]) / 2).ravel()
    figure, lines = _three_views(curves, array=values, cmap=colormap, norm=Normalize(*limits))
    figure.colorbar(lines, ax=figure.axes, label=label, shrink=0.8)
    return figure


def fibers_in_space(curves: np.ndarray, labels: np.ndarray, names: Sequence[str], limit: int = 1200) -> Any:
    """A Plotly figure of the same fibers, which the reader can turn."""
    import plotly.graph_objects as go

    shown = _sample(len(curves), limit)
    curves, labels = curves[shown], labels[shown]
    figure = go.Figure()
    for label in np.unique(labels):
        members = curves[labels == label]
        gaps = np.full((len(members), 1, 3), np.nan)
        x, y, z = np.concatenate([members, gaps], axis=1).reshape(-1, 3).astype(np.float32).T
        name = html.escape(names[label], quote=False) if label >= 0 else "none"
        line = {"color": colour_of(label), "width": 2}
        figure.add_scatter3d(x=x, y=y, z=z, mode="lines", line=line, name=name, hoverinfo="name")
    titles = {f"{axis}axis_title": name for axis, name in zip("xyz", ("right", "anterior", "superior"), strict=True)}
    scene = {"aspectmode": "data", "camera_eye": {"x": -2.3, "y": 0.8, "z": 0.6}, **titles}
    figure.update_layout(
        scene=scene, template="plotly_white", height=560, legend_y=0.9, margin=dict.fromkeys("lrtb", 0)
    )
    return figure


def _sample(count: int, limit: int) -> np.ndarray:
    # Shuffled, so that no bundle is drawn wholly on top of another.
    return np.random.default_rng(0).permutation(count)[:limit]


def _three_views(curves: np.ndarray, **style: Any) -> tuple[Figure, LineCollection]:
    figure, axes = new_figure(columns=3, height=3.8)
    # Equal scales change the ticks after the layout is settled, so the labels need room to spare.
    figure.set_layout_engine("constrained", w_pad=0.12)
    for panel, (title, across, up) in zip(axes, VIEWS, strict=True):
        lines = LineCollection(list(curves[:, :, [across, up]]), linewidths=0.6, alpha=0.7, **style)
        panel.add_collection(lines)
        panel.autoscale()
        panel.set_aspect("equal", adjustable="datalim")
        panel.set(title=title, xlabel=AXIS_NAMES[across], ylabel=AXIS_NAMES[up])
    return figure, lines
