"""Figures for the curve models."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayesfiber.plots.style import GRAY, colour_of, new_figure, plain

MOST_NAMES = 30


def plot_uncertainty(
    cluster_count: pd.Series, coclustering: pd.DataFrame, distances: pd.DataFrame | None = None
) -> Figure:
    """The posterior of the number of clusters, the co-clustering map and, if given, the distances."""
    figure, axes = new_figure(
        columns=2 if distances is None else 3, height=3.6, width_ratios=[1, 2, 2][: 2 + (distances is not None)]
    )
    axes[0].bar(cluster_count.index, cluster_count, color=colour_of(0), width=0.7)
    axes[0].set(xlabel=f"number of {cluster_count.index.name}", ylabel="posterior probability", ylim=(0, 1))
    axes[0].set_xlim(cluster_count.index.min() - 1.5, cluster_count.index.max() + 1.5)
    axes[0].xaxis.set_major_locator(MaxNLocator(5, integer=True))
    _square(axes[1], coclustering, "Probability of one cluster", cmap="Blues", vmin=0, vmax=1)
    if distances is not None:
        _square(axes[2], distances, "Energy distance", cmap="viridis_r", vmin=0)
    return figure


def plot_predictive(observed: np.ndarray, replicates: Sequence[np.ndarray], names: Sequence[str]) -> Figure:
    """Each feature's histogram, under those of data sets drawn from the posterior."""
    shown = list(range(len(names))) if len(names) <= 9 else [0, 1, 2, *range(len(names) - 6, len(names))]
    figure, axes = new_figure(-(-len(shown) // 3), 3, height=1.7)
    for panel, feature in zip(axes, shown, strict=False):
        edges = np.histogram_bin_edges(np.concatenate([observed[:, feature], replicates[0][:, feature]]), 25)
        panel.stairs(np.histogram(observed[:, feature], edges)[0] / len(observed), edges, fill=True, color=GRAY)
        for replicate in replicates:
            heights = np.histogram(replicate[:, feature], edges)[0] / len(replicate)
            panel.stairs(heights, edges, color=colour_of(0), alpha=0.4, linewidth=0.7)
        panel.set(xlabel=names[feature], yticks=[])
    for panel in axes[len(shown) :]:
        panel.set_visible(False)
    return figure


def plot_shape_errors(errors: pd.DataFrame, chosen: int) -> Figure:
    """The error of the rebuilt curves, and the variation explained, against the number of coefficients."""
    figure, axes = new_figure(columns=2, height=2.3)
    for panel, column, label in zip(axes, errors, ("mean error (mm)", "variation explained"), strict=True):
        panel.plot(errors.index, errors[column], ".-", color=colour_of(0))
        panel.axvline(chosen, color=GRAY, linestyle="--")
        panel.set(xlabel="shape coefficients", ylabel=label)
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def plot_shares(shares: pd.DataFrame, limit: int = 8) -> Figure:
    """Each scan's share of the largest sub-bundles, with its interval."""
    figure, (panel,) = new_figure(height=3.6)
    scans = list(dict.fromkeys(shares["scan"]))
    shown = min(limit, shares["sub_bundle"].nunique())
    for bundle in range(shown):
        rows = shares[shares["sub_bundle"] == bundle]
        places = np.arange(len(scans)) + 0.6 * ((bundle + 0.5) / shown - 0.5)
        panel.vlines(places, rows["low"], rows["high"], color=colour_of(bundle), linewidth=1)
        panel.plot(places, rows["share"], "o", color=colour_of(bundle), markersize=4, label=f"sub-bundle {bundle}")
    if len(scans) <= MOST_NAMES:
        panel.set_xticks(range(len(scans)), [plain(scan, 18) for scan in scans], rotation=90, fontsize=8)
    panel.set(ylabel="share of the scan's fibers", xlabel="scan", ylim=(-0.02, 1.02))
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def plot_displacement(along: pd.DataFrame, mix: pd.DataFrame) -> Figure:
    """A term's displacement along the bundle, and its change in each sub-bundle's share, with their intervals."""
    figure, (course, shares) = new_figure(columns=2, height=2.9, width_ratios=[3, 2])
    points = along[["x", "y", "z"]].to_numpy()
    way = np.append(0, np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum())
    course.fill_between(way, along["low"], along["high"], color=colour_of(5), alpha=0.25, linewidth=0)
    course.plot(way, along["displacement_mm"], color=colour_of(5))
    axis = np.abs(reach := points[-1] - points[0]).argmax()
    start = (("left", "posterior", "inferior") if reach[axis] > 0 else ("right", "anterior", "superior"))[axis]
    course.set(xlabel=f"mm along the bundle, from its {start} end", ylabel="displacement (mm)", ylim=(0, None))
    columns = mix.groupby("column", sort=False)
    for position, (_, rows) in enumerate(columns):
        places = rows["sub_bundle"] + 0.6 * ((position + 0.5) / columns.ngroups - 0.5)
        colours = [colour_of(bundle) for bundle in rows["sub_bundle"]]
        shares.vlines(places, 100 * rows["low"], 100 * rows["high"], colors=colours)
        shares.scatter(places, 100 * rows["change"], c=colours, s=20)
    shares.axhline(0, color=GRAY, linewidth=1)
    shares.set(xlabel="sub-bundle", ylabel="change in share (points)", xticks=mix["sub_bundle"].unique())
    shares.set_xlim(-0.6, mix["sub_bundle"].max() + 0.6)
    return figure


def plot_permutations(null: np.ndarray, observed: float) -> Figure:
    """A test statistic among its resampled values."""
    figure, (panel,) = new_figure(height=2.2)
    panel.hist(null, np.linspace(0, max(null.max(), observed, 1e-6) * 1.05, 60), color=GRAY, label="with no difference")
    panel.axvline(observed, color=colour_of(5), linewidth=2, label="observed")
    panel.set(xlabel="share of variation between groups", yticks=[])
    panel.legend(frameon=False)
    return figure


def plot_pmf(pmf: pd.DataFrame, labels: pd.DataFrame) -> Figure:
    """The posterior distribution of counts, over the observed ones coloured by cluster."""
    figure, (panel,) = new_figure()
    panel.fill_between(pmf["count"], pmf["low"], pmf["high"], color=GRAY, alpha=0.5, linewidth=0)
    panel.plot(pmf["count"], pmf["probability"], color="black")
    colours = [colour_of(cluster) for cluster in labels["cluster"]]
    panel.scatter(labels["count"], np.zeros(len(labels)), c=colours, marker="|", s=300, zorder=3)
    panel.set(xlabel="streamlines in a scan", ylabel="probability")
    return figure


def _square(panel: Axes, table: pd.DataFrame, title: str, **style: float | str) -> None:
    image = panel.imshow(table.to_numpy(), interpolation="nearest", **style)  # type: ignore[arg-type]
    image.figure.colorbar(image, ax=panel, shrink=0.8)
    names = [plain(name, 16) for name in table.index] if len(table) <= MOST_NAMES else []
    panel.set_xticks(range(len(names)), names, rotation=90, fontsize=7)
    panel.set_yticks(range(len(names)), names, fontsize=7)
    panel.set_title(title, fontsize=11)
