"""Matrices of regions, and figures of reliability."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from bayesfiber.plots.style import GRAY, colour_of, new_figure, plain

_MOST_NAMES, _MOST_COLUMN_NAMES = 130, 50


def plot_matrix(
    matrix: np.ndarray, names: Sequence[str], label: str, limits: tuple[float, float] | None = None
) -> Figure:
    """A square table with its names; NaN is blank. Values that span a factor of 30 get a log scale."""
    figure, (axes,) = new_figure(height=9.0 if len(names) > 30 else 6.0)
    known = matrix[np.isfinite(matrix)]
    wide = limits is None and len(known) and known.min() > 0 and known.max() > 30 * known.min()
    norm = LogNorm() if wide else Normalize(*(limits or (() if len(known) else (0, 1))))
    image = axes.imshow(matrix, norm=norm, cmap="viridis", interpolation="none")
    # The default labels of a log scale are formulas, whose parser takes long to start.
    figure.colorbar(image, ax=axes, label=plain(label), shrink=0.5, format="{x:,g}").minorticks_off()
    shown = np.arange(0, len(names), -(-len(names) // _MOST_NAMES))
    size, labels = min(9, 480 / len(shown)), [plain(names[at], 30) for at in shown.tolist()]
    # Plain text and fixed margins: ticks, and a layout that measures them, cost seconds for a hundred regions.
    named_columns = len(names) <= _MOST_COLUMN_NAMES
    axes.set(xticks=[], yticks=[], xlabel="" if named_columns else "the same regions, in the same order")
    for at, text in zip(shown.tolist(), labels, strict=True):
        axes.text(-0.005, at, text, transform=axes.get_yaxis_transform(), size=size, ha="right", va="center")
        if named_columns:
            axes.text(
                at, -0.005, text, transform=axes.get_xaxis_transform(), size=size, ha="center", va="top", rotation=90
            )
    margin = 0.15 + 0.0085 * size * max(map(len, labels))
    below, (width, height) = margin if named_columns else 0.35, figure.get_size_inches()
    side = min(height - below - 0.1, width - margin - 1.2)
    left = (width - side + margin - 1.2) / 2
    figure.set_layout_engine("none")
    axes.set_position((left / width, below / height, side / width, side / height))
    axes.set_anchor("C")
    bar = ((left + side + 0.15) / width, (below + side / 4) / height, 0.25 / width, side / 2 / height)
    figure.axes[1].set_position(bar)
    return figure


def plot_distances(distances: Mapping[tuple[str, str], np.ndarray], subjects: np.ndarray) -> Figure:
    """Distances within and between subjects, under each metric and transform."""
    figure, panels = new_figure(1, len(distances), height=2.6)
    upper = np.triu_indices(len(subjects), 1)
    same = subjects[upper[0]] == subjects[upper[1]]
    for axes, ((metric, transform), apart) in zip(panels, distances.items(), strict=True):
        values = apart[upper]
        bins = np.histogram_bin_edges(values, 40)
        axes.hist(values[~same], bins, density=True, color=GRAY, label="between subjects")
        axes.hist(values[same], bins, density=True, color=colour_of(0), alpha=0.7, label="within a subject")
        axes.set(title=f"{metric}, {transform}", xlabel="distance", yticks=[])
        axes.locator_params(axis="x", nbins=3)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure


def plot_outliers(correlation: np.ndarray, outlying: np.ndarray) -> Figure:
    """Each scan's correlation with the median network."""
    figure, (axes,) = new_figure(height=2.8)
    colours = [colour_of(5 if flagged else 0) for flagged in outlying]
    axes.scatter(np.arange(1, len(correlation) + 1), correlation, s=12, c=colours)
    axes.set(xlabel="scan, in the table's order", ylabel="correlation with the median")
    return figure
