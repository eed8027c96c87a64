"""Pictures of an atlas's bundles and of a segmentation."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from bayesfiber.plots.fibers import VIEWS
from bayesfiber.plots.style import GRAY, colour_of, new_figure, plain

GALLERY_COLUMNS, GALLERY_LIMIT = 6, 120


def plot_gallery(curves: np.ndarray, labels: np.ndarray, names: Sequence[str]) -> Figure:
    """Each bundle that has curves, in the view where it is largest, against a faint sample of all."""
    shown = np.unique(labels[labels >= 0])[:GALLERY_LIMIT]
    columns = min(GALLERY_COLUMNS, max(len(shown), 3))
    rows = max(1, -(-len(shown) // columns))
    # One set of axes for all: a hundred separate ones take seconds to draw.
    figure = Figure(figsize=(10, 10.5 * rows / columns))
    panel = figure.add_axes((0, 0, 1, 1), xlim=(0, columns), ylim=(-1.05 * rows, 0))
    panel.set_axis_off()
    low, high = np.quantile(curves.reshape(-1, 3), [0.001, 0.999], axis=0)
    scaled = (curves - (low + high) / 2) * 0.85 / max((high - low).max(), 1e-6)
    backdrop = scaled[np.random.default_rng(0).permutation(len(scaled))[:120]]
    behind, lines, colours = [], [], []
    for position, label in enumerate(shown):
        members = scaled[labels == label]
        spread = members.reshape(-1, 3).std(axis=0)
        view, *axes = max(VIEWS, key=lambda view: spread[view[1]] * spread[view[2]])
        centre = np.array([position % columns + 0.5, -1.05 * (position // columns) - 0.58])
        behind.append(as_one_line(backdrop[:, :, axes] + centre))
        lines.append(as_one_line(members[:, :, axes] + centre))
        colours.append(colour_of(label))
        title = f"{plain(_tail(names[label], 200 // columns))}\n{view.lower()}"
        panel.text(centre[0], centre[1] + 0.56, title, ha="center", va="top", fontsize=6 if columns > 4 else 9)
    panel.add_collection(LineCollection(behind, colors="#E2E2E2", linewidths=0.5), autolim=False)
    panel.add_collection(LineCollection(lines, colors=colours, linewidths=0.6, alpha=0.8), autolim=False)
    return figure


def plot_shares(table: pd.DataFrame, limit: int = 40) -> Figure:
    """The largest bundles' shares, with their intervals."""
    table = table.sort_values("share", ascending=False).head(limit)
    figure, (panel,) = new_figure(height=1 + 0.17 * len(table))
    rows, share = np.arange(len(table)), 100 * table["share"].to_numpy()
    panel.hlines(rows, 100 * table["low"], 100 * table["high"], color=colour_of(0))
    panel.plot(share, rows, "o", color=colour_of(0), markersize=4)
    panel.set_yticks(rows, [plain(_tail(name, 45)) for name in table["bundle"]], fontsize=8)
    panel.set(xlabel="share of all streamlines (%)", xlim=(0, None), ylim=(len(table), -1))
    return figure


def plot_counts(table: pd.DataFrame) -> Figure:
    """Each bundle's ``streamlines`` beside the number ``expected``, by ``name``."""
    figure, (panel,) = new_figure(height=1 + 0.17 * len(table))
    rows = np.arange(len(table))
    panel.hlines(rows, table["streamlines"], table["expected"], color=GRAY, linewidth=1)
    panel.plot(table["expected"], rows, "|", color="black", label="usual")
    panel.plot(table["streamlines"], rows, "o", color=colour_of(0), markersize=4, label="here", clip_on=False)
    panel.set_xscale("symlog", linthresh=1, linscale=0.3)
    panel.set_yticks(rows, [plain(name) for name in table["name"]], fontsize=8)
    panel.set(xlabel="streamlines", xlim=(0, None), ylim=(len(table), -1))
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def plot_signatures(signatures: np.ndarray, rows: Sequence[str], regions: Sequence[str]) -> Figure:
    """A heat map of ``signatures`` (rows, regions + 1), without the last column, which is for no region."""
    figure, (panel,) = new_figure(height=min(12, 3.2 + 0.085 * len(rows)))
    image = panel.imshow(signatures[:, :-1], aspect="auto", norm=LogNorm(1e-3, 1, clip=True), interpolation="nearest")
    if len(rows) <= 130:
        panel.set_yticks(
            range(len(rows)), [plain(_tail(name, 36)) for name in rows], fontsize=8 if len(rows) < 30 else 5
        )
    if len(regions) <= 130:
        names = [plain(name, 30) for name in regions]
        panel.set_xticks(range(len(regions)), names, rotation=90, fontsize=8 if len(regions) < 50 else 5)
    figure.colorbar(image, ax=panel, label="probability of reaching the region", shrink=0.6)
    return figure


def plot_calibration(probability: np.ndarray, right: np.ndarray) -> Figure:
    """How often labels of each probability are right, and how many there are."""
    figure, (curve, counts) = new_figure(columns=2)
    bins = np.minimum((probability * 10).astype(int), 9)
    sizes = np.bincount(bins, minlength=10)
    used = sizes >= min(10, sizes.max())
    stated, found = (np.bincount(bins, values, 10)[used] / sizes[used] for values in (probability, right))
    curve.plot([0, 1], [0, 1], "--", color=GRAY)
    curve.errorbar(stated, found, 2 * np.sqrt(found * (1 - found) / sizes[used]), fmt="o-", color=colour_of(0))
    curve.set(xlabel="stated probability", ylabel="share that is right", xlim=(0, 1.02), ylim=(0, 1.02))
    _probability_histogram(counts, probability)
    return figure


def plot_probabilities(probability: np.ndarray) -> Figure:
    """How sure the labels are."""
    figure, (panel,) = new_figure(height=2.2)
    _probability_histogram(panel, probability)
    return figure


def plot_misfit(observed: np.ndarray, replicated: np.ndarray) -> Figure:
    """Streamlines' distances from their components, beside those of streamlines drawn from the model."""
    figure, (panel,) = new_figure(height=2.4)
    edges = np.linspace(0, max(np.quantile(observed, 0.995), np.quantile(replicated, 0.995)) + 1e-6, 50)
    panel.hist(observed, edges, color=colour_of(0), label="observed")
    panel.hist(replicated, edges, color=colour_of(1), histtype="step", linewidth=1.5, label="drawn from the model")
    panel.set(xlabel="misfit to the streamline's component (nats)", ylabel="streamlines")
    panel.legend(frameon=False)
    return figure


def as_one_line(curves: np.ndarray) -> np.ndarray:
    """With gaps between them, which is far quicker to draw than many lines."""
    return np.concatenate([curves, np.full((len(curves), 1, 2), np.nan)], axis=1).reshape(-1, 2)


def _probability_histogram(panel: Axes, probability: np.ndarray) -> None:
    panel.hist(probability, 20, range=(0, 1), color=colour_of(0), log=True)
    panel.set(xlabel="probability of the label", ylabel="streamlines")


def _tail(name: str, width: int) -> str:
    # Long names mostly begin with a family that many share.
    if len(name) <= width:
        return name
    rest = name.partition("_")[2]
    return rest if width // 2 <= len(rest) <= width else f"…{name[1 - width :]}"
