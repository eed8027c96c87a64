"""Profiles, effects and the stretches that differ."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.special import ndtr, stdtrit

from bayesfiber.plots.style import GRAY, colour_of, new_figure, plain
from bayesfiber.studies.tract_study import TractStudy

_SHADE = "#E2E2E2"


def plot_bands(
    rows: pd.DataFrame, label: str, marked: pd.DataFrame | None = None, *, around_zero: bool = False
) -> Figure:
    """A panel for each ``tractID``, and in it a ``line`` from ``low`` to ``high`` along ``nodeID`` for each ``curve``.

    ``marked`` has stretches to shade, from ``first`` to ``last``.
    """
    tracts, curves = rows["tractID"].unique(), list(rows["curve"].unique())
    columns = min(len(tracts), 4 if len(tracts) > 6 else 3 if len(tracts) > 4 else 2)
    figure, axes = new_figure(-(-len(tracts) // columns), columns, 1.75 if columns > 3 else 2.8, sharey=around_zero)
    for panel, (tract, own) in zip(axes, rows.groupby("tractID", sort=False), strict=False):
        for curve, part in own.groupby("curve", sort=False):
            colour = colour_of(curves.index(curve))
            panel.fill_between(part["nodeID"], part["low"], part["high"], color=colour, alpha=0.25, linewidth=0)
            panel.plot(part["nodeID"], part["line"], color=colour, linewidth=1.2)
        for first, last in _spans(marked, tract):
            panel.axvspan(first - 0.5, last + 0.5, color=_SHADE, zorder=0)
        if around_zero:
            panel.axhline(0, color="black", linewidth=0.6)
        panel.set_title(plain(tract, 120 // columns), fontsize=9)
        panel.tick_params(labelsize=8)
    for panel in axes[len(tracts) :]:
        panel.set_visible(False)
    figure.supxlabel("node", fontsize=10)
    figure.supylabel(plain(label), fontsize=10)
    if 1 < len(curves) <= 15:
        handles = [Line2D([], [], color=colour_of(position), linewidth=3) for position in range(len(curves))]
        across = max(1, 110 // (max(len(plain(curve, 70)) for curve in curves) + 7))
        figure.legend(
            handles, [plain(curve, 70) for curve in curves], loc="outside upper center", ncols=across, frameon=False
        )
    return figure


def plot_group_profiles(study: TractStudy, stretches: pd.DataFrame) -> Figure:
    """Each group's mean over subjects with its pointwise 95% interval, the stretches shaded and their tracts first."""
    tables = []
    for group in study.groups.categories:
        members = study.by_subject(np.where((study.groups == group)[:, None], study.values, np.nan))
        count = np.isfinite(members).sum(axis=0)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # A node may have no value.
            mean = np.nanmean(members, axis=0)
            margin = stdtrit(count - 1, 0.975) * np.nanstd(members, axis=0, ddof=1) / np.sqrt(count)
        name = f"{group} (n = {np.isfinite(members).any(axis=1).sum()})"
        tables.append(study.nodes.assign(curve=name, line=mean, low=mean - margin, high=mean + margin))
    return plot_bands(_marked_first(pd.concat(tables), stretches), study.scalar, stretches)


def plot_effects(effects: pd.DataFrame, scalar: str, stretches: pd.DataFrame) -> Figure:
    """The ``effect`` with its band, for each ``contrast`` if there are several."""
    rows = effects.assign(line=effects["effect"], curve=effects.get("contrast", ""))
    return plot_bands(_marked_first(rows, stretches), f"effect on {scalar}", stretches, around_zero=True)


def plot_overview(nodes: pd.DataFrame, values: np.ndarray, passed: np.ndarray, label: str) -> Figure:
    """A row of colour for each tract, with a line under the nodes that pass."""
    by_tract = nodes.assign(value=values, passed=passed).groupby("tractID", sort=False)
    figure, (panel,) = new_figure(height=max(2, 1.1 + 0.22 * len(by_tract)))
    reach, signed = np.nanmax(np.abs(values)), bool((values < 0).any())
    style = {"cmap": "RdBu_r" if signed else "Reds", "vmin": -reach * signed, "vmax": reach}
    for row, (_, own) in enumerate(by_tract):
        edges = np.linspace(0, 100, len(own) + 1)
        mesh = panel.pcolormesh(edges, [row - 0.42, row + 0.3], own["value"].to_numpy()[None], **style)
        shown = own["passed"].to_numpy()
        panel.hlines(
            np.full(shown.sum(), row + 0.38), edges[:-1][shown], edges[1:][shown], color="black", linewidth=2.5
        )
    panel.set_yticks(range(len(by_tract)), [plain(tract, 36) for tract, _ in by_tract], fontsize=8)
    panel.set(ylim=(len(by_tract) - 0.4, -0.6), xlabel="position along the tract (%)")
    figure.colorbar(mesh, ax=panel, label=label, aspect=max(6, 1.3 * len(by_tract)))
    return figure


def plot_null_maxima(maxima: np.ndarray, observed: float, alpha: float) -> Figure:
    """The largest TFCE of each permutation, against the study's own."""
    figure, (panel,) = new_figure(height=2.4)
    panel.hist(np.log10(maxima[maxima > 0]), bins=60, color=GRAY)
    with np.errstate(divide="ignore"):
        panel.axvline(np.log10(np.quantile(maxima, 1 - alpha)), color="black", linestyle="--", label=f"p = {alpha:g}")
        panel.axvline(np.log10(observed), color=colour_of(5), label="observed")
    panel.set(xlabel="log₁₀ of the largest TFCE over all tracts", ylabel="permutations")
    panel.legend(frameon=False)
    return figure


def plot_error_checks(observed: np.ndarray, replicated: np.ndarray, offsets: np.ndarray) -> Figure:
    """Errors (draws, scans, nodes) of the study and of the model: their reach along a tract, size and tails."""
    figure, axes = new_figure(columns=3, height=2.9)
    for errors, colour, label in ((replicated, GRAY, "model"), (observed[:3], colour_of(0), "data")):
        for draw in errors:
            for panel, (x, y) in zip(axes, _error_summaries(draw, offsets), strict=True):
                (line,) = panel.plot(x, y, color=colour, linewidth=1)
        line.set_label(label)
    axes[0].set(xlabel="nodes apart", ylabel="correlation of errors")
    axes[1].set(xlabel="position along the tract (%)", ylabel="size of errors (SD)", ylim=(0, None))
    axes[2].set(xlabel="normal quantile", ylabel="quantile of errors")
    axes[2].legend(frameon=False)
    return figure


def _error_summaries(errors: np.ndarray, offsets: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    sizes = np.diff(offsets)
    tract, lags = np.repeat(np.arange(len(sizes)), sizes), np.unique(np.linspace(0, sizes.max() // 2, 15).astype(int))
    products = [
        (errors[:, lag:] * errors[:, : len(tract) - lag])[:, tract[lag:] == tract[: len(tract) - lag]] for lag in lags
    ]
    yield lags, np.array([np.nanmean(product) for product in products]) / np.nanmean(errors**2)
    position = np.concatenate([(np.arange(size) * 10 // size) * 10 + 5 for size in sizes])
    size = pd.Series(np.nanmean(errors**2, axis=0)).groupby(position).mean() ** 0.5
    yield size.index.to_numpy(), size.to_numpy()
    normal = np.linspace(-3.2, 3.2, 17)
    yield normal, np.nanquantile(errors, ndtr(normal))


def _spans(stretches: pd.DataFrame | None, tract: object) -> np.ndarray:
    if stretches is None:
        return np.empty((0, 2))
    return stretches.loc[stretches["tractID"] == tract, ["first", "last"]].to_numpy()


def _marked_first(rows: pd.DataFrame, stretches: pd.DataFrame) -> pd.DataFrame:
    return rows.sort_values("tractID", key=lambda tracts: ~tracts.isin(stretches["tractID"]), kind="stable")
