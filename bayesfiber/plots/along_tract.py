"""Profiles, effects and the stretches that differ."""

import textwrap
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from scipy.special import ndtr, stdtrit

from bayesfiber.plots.style import GRAY, PALETTE, colour_of, new_figure, plain
from bayesfiber.studies.comparison import Comparison
from bayesfiber.studies.effects import scalar_name
from bayesfiber.studies.tract_profiles import profile_names
from bayesfiber.studies.tract_study import TractStudy

Frame = tuple[float, float, float, float]
Span = tuple[float, float]

_SHADE = "#E2E2E2"


def plot_bands(
    rows: pd.DataFrame,
    label: str,
    marked: pd.DataFrame | None = None,
    *,
    around_zero: bool = False,
    compact: bool = False,
    colours: Sequence[str] = PALETTE,
) -> Figure:
    """A panel for each ``tractID``, and in it a ``line`` from ``low`` to ``high`` along ``nodeID`` for each ``curve``.

    Parameters
    ----------
    marked
        Stretches to shade, from ``first`` to ``last``.
    compact
        Label only the ends of each panel's axes, which draws many tracts several times faster.
    """
    rows = rows.assign(tractID=profile_names(rows))
    tracts, curves = dict(list(rows.groupby("tractID", sort=False))), list(rows["curve"].unique())
    columns = min(len(tracts), 4 if len(tracts) > 6 else 3 if len(tracts) > 4 else 2)
    across = max(1, 110 // (max(len(plain(curve, 70)) for curve in curves) + 7))
    legend_lines = -(-len(curves) // across) * (1 < len(curves) <= 15)
    figure, frames = _frames(len(tracts), columns, legend_lines)
    sheet = figure.add_axes((0, 0, 1, 1), xlim=(0, 1), ylim=(0, 1)) if compact and len(tracts) > 4 else None
    for frame, (tract, own) in zip(frames, tracts.items(), strict=False):
        limits = _limits(own["nodeID"], 0), _limits(rows if around_zero else own, 0.05, around_zero)
        panel, place = _sketched(sheet, frame, *limits) if sheet else _panel(figure, frame, *limits)
        for curve, part in own.groupby("curve", sort=False):
            x, (low, high, line) = place(part["nodeID"], part[["low", "high", "line"]].to_numpy().T)
            colour = colours[curves.index(curve) % len(colours)]
            panel.fill_between(x, low, high, color=colour, alpha=0.25, linewidth=0)
            panel.plot(x, line, color=colour, linewidth=1.2)
        for first, last in _spans(marked, tract):
            x, y = place(np.clip([first - 0.5, last + 0.5], *limits[0]), np.array(limits[1]))
            panel.add_artist(Rectangle((x[0], y[0]), np.ptp(x), np.ptp(y), color=_SHADE, zorder=0))
        if around_zero:
            panel.plot(*place(np.array(limits[0]), np.zeros(2)), color="black", linewidth=0.6)
        title = textwrap.fill(plain(tract, 200 // columns), 120 // columns)
        figure.text(frame[0] + frame[2] / 2, frame[1] + 1.03 * frame[3], title, ha="center", va="bottom", size=9)
    figure.supxlabel("node", fontsize=10, y=0.04 / figure.get_figheight())
    figure.supylabel(plain(label), fontsize=10, x=0.004)
    if legend_lines:
        handles = [
            Line2D([], [], color=colours[position % len(colours)], linewidth=3) for position in range(len(curves))
        ]
        figure.legend(handles, [plain(curve, 70) for curve in curves], loc="upper center", ncols=across, frameon=False)
    return figure


def plot_group_profiles(
    study: TractStudy,
    stretches: pd.DataFrame,
    comparison: Comparison[TractStudy] | None = None,
    *,
    only: Collection[str] = (),
    compact: bool = False,
) -> Figure:
    """Each group's mean over subjects with its pointwise 95% interval, the stretches shaded and their tracts first.

    Parameters
    ----------
    study, stretches
        Those of a test's result, or of a fit.
    comparison
        A test's; the means are then adjusted for the other terms, as the test is.
    only
        The tracts to draw; all by default.
    """
    tables, names = [], profile_names(study.nodes)
    for nodes in map(slice, study.offsets[:-1], study.offsets[1:]):
        if only and names[nodes.start] not in only:
            continue
        values = comparison.adjusted(study.values[:, nodes]) if comparison else study.values[:, nodes]
        for group in study.groups.remove_unused_categories().categories:
            members = study.by_subject(np.where((study.groups == group)[:, None], values, np.nan))
            count = np.isfinite(members).sum(axis=0)
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # A node may have no value.
                mean = np.nanmean(members, axis=0)
                margin = stdtrit(count - 1, 0.975) * np.nanstd(members, axis=0, ddof=1) / np.sqrt(count)
            name = f"{group} (n = {len(np.unique(study.subject[study.groups == group])):,})"
            tables.append(study.nodes.iloc[nodes].assign(curve=name, line=mean, low=mean - margin, high=mean + margin))
    return plot_bands(
        _marked_first(pd.concat(tables), stretches), scalar_name(study.scalar), stretches, compact=compact
    )


def plot_effects(effects: pd.DataFrame, scalar: str, stretches: pd.DataFrame) -> Figure:
    """The ``effect`` of a table of results with its band, for each ``contrast`` if there are several."""
    rows = effects.assign(line=effects["effect"], curve=effects.get("contrast", ""))
    return plot_bands(_marked_first(rows, stretches), f"effect on {scalar}", stretches, around_zero=True)


def plot_overview(nodes: pd.DataFrame, values: np.ndarray, passed: np.ndarray, label: str) -> Figure:
    """A row of colour for each tract, with a line under the nodes that pass."""
    by_tract = nodes.assign(value=values, passed=passed).groupby(profile_names(nodes), sort=False)
    height, names = 0.9 + 0.22 * max(len(by_tract), 4), [plain(tract, 60) for tract, _ in by_tract]
    figure, left = Figure(figsize=(10, height)), 0.03 + 0.0065 * max(map(len, names))
    panel = figure.add_axes((left, 0.6 / height, 0.89 - left, 1 - 0.7 / height), yticks=[], frame_on=False)
    first, last = nodes["nodeID"].min(), nodes["nodeID"].max()
    step = np.gcd.reduce(nodes["nodeID"].to_numpy() - first) or 1
    picture = np.full((4 * len(by_tract), (last - first) // step + 1), np.nan)
    for row, (name, (_, own)) in enumerate(zip(names, by_tract, strict=True)):
        picture[4 * row : 4 * row + 3, (own["nodeID"] - first) // step] = own["value"]
        under = np.repeat(np.where(own["passed"], row + 0.87, np.nan), 2)
        panel.plot(
            (own["nodeID"].to_numpy()[:, None] + [-step / 2, step / 2]).ravel(),
            under,
            "k",
            lw=2.5,
            solid_capstyle="butt",
        )
        panel.text(-0.005, row + 0.4, name, transform=panel.get_yaxis_transform(), size=8, ha="right", va="center")
    reach, signed = np.nanmax(np.abs(values)), bool((values < 0).any())
    style = {"cmap": "RdBu_r" if signed else "Reds", "vmin": -reach * signed, "vmax": reach, "interpolation": "none"}
    image = panel.imshow(picture, aspect="auto", extent=(first - step / 2, last + step / 2, len(by_tract), 0), **style)
    panel.set(xlabel="node")
    figure.colorbar(image, cax=figure.add_axes((0.91, 0.6 / height, 0.015, min(3, height - 0.8) / height)), label=label)
    return figure


def plot_null_maxima(maxima: np.ndarray, observed: float, alpha: float, statistic: str = "TFCE") -> Figure:
    """The largest ``statistic`` of each resample, against the study's own."""
    figure = Figure(figsize=(10, 2.4))
    panel = figure.add_axes((0.07, 0.22, 0.91, 0.74))
    panel.spines[["top", "right"]].set_visible(False)
    panel.stairs(*np.histogram(np.log10(maxima[maxima > 0]), 60), fill=True, color=GRAY)
    with np.errstate(divide="ignore"):
        panel.axvline(np.log10(np.quantile(maxima, 1 - alpha)), color="black", linestyle="--", label=f"p = {alpha:g}")
        panel.axvline(np.log10(observed), color=colour_of(5), label="observed")
    panel.set(xlabel=f"log₁₀ of the largest {statistic}", ylabel="resamples")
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


def _frames(count: int, columns: int, legend_lines: int) -> tuple[Figure, list[Frame]]:
    """Fixed margins: a layout that measures every label takes longer than the drawing."""
    rows, cell = -(-count // columns), 1.75 if columns > 3 else 2.8
    height, width = rows * cell + 0.25 + 0.25 * legend_lines, 0.975 / columns
    corners = [(0.075 + at % columns * width, 0.5 + (rows - 1 - at // columns) * cell) for at in range(count)]
    return Figure(figsize=(10, height)), [(x, y / height, width - 0.065, (cell - 0.65) / height) for x, y in corners]


def _limits(rows: pd.DataFrame | pd.Series, margin: float, with_zero: bool = False) -> tuple[float, float]:
    values = (rows if isinstance(rows, pd.Series) else rows[["low", "line", "high"]]).to_numpy(float)
    values = np.append(values[np.isfinite(values)], [0] * (with_zero or not np.isfinite(values).any()))
    room = margin * np.ptp(values) if np.ptp(values) else 0.5
    return values.min() - room, values.max() + room


def _panel(figure: Figure, frame: Frame, across: Span, up: Span) -> tuple[Axes, Callable]:
    """Axes of its own, and the function that takes data to their coordinates."""
    panel = figure.add_axes(frame, xlim=across, ylim=up)
    panel.spines[["top", "right"]].set_visible(False)
    panel.locator_params(nbins=5)
    panel.tick_params(labelsize=8)
    return panel, lambda x, y: (x, y)


def _sketched(sheet: Axes, frame: Frame, across: Span, up: Span) -> tuple[Axes, Callable]:
    """The same within axes that all panels share."""
    left, bottom, width, height = frame

    def place(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return left + width * (x - across[0]) / np.ptp(across), bottom + height * (y - up[0]) / np.ptp(up)

    sheet.set_axis_off()
    sheet.plot([left, left, left + width], [bottom + height, bottom, bottom], color="black", linewidth=0.8)
    for at in 0, 1:
        sheet.text(left + at * width, bottom - 0.04 * height, f"{across[at]:g}", size=8, ha="center", va="top")
        sheet.text(left - 0.004, bottom + at * height, f"{up[at]:.2g}", size=8, ha="right", va=("bottom", "top")[at])
    return sheet, place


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
    return stretches.loc[profile_names(stretches) == tract, ["first", "last"]].to_numpy()


def _marked_first(rows: pd.DataFrame, stretches: pd.DataFrame) -> pd.DataFrame:
    return rows.iloc[np.argsort(~profile_names(rows).isin(profile_names(stretches)).to_numpy(), kind="stable")]
