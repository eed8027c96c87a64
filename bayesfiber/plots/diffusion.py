"""Colour FA and streamlines, coloured by direction: red is left–right, green front–back, blue up–down."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy import ndimage

from bayesfiber.core.image import Grid, Image
from bayesfiber.core.warp import AffineWarp, Interpolator
from bayesfiber.plots.fibers import VIEWS

_SHADES, _LAYERS = 6, 12
_SIDES = (("L", "R"), ("P", "A"), ("I", "S"))
_DIRECTIONS = (("left–right", "#D62728"), ("front–back", "#2CA02C"), ("up–down", "#1F4FD8"))


def plot_colour_fa(colours: np.ndarray, mask: np.ndarray, grid: Grid) -> Figure:
    """Three slices of (x, y, z, 3) in each plane, around the middle of the mask. The grid's axes must be near RAS+."""
    box = ndimage.find_objects(mask.astype(np.int8))[0]
    colours = np.clip(1.3 * colours[box], 0, 1)
    middle, size = np.array(ndimage.center_of_mass(mask[box])), grid.voxel_size_mm
    figure, axes = _dark_figure(3, 2.9)
    for panels, (title, across, up) in zip(axes, VIEWS, strict=True):
        normal = 3 - across - up
        for panel, shift in zip(panels, (-0.12, 0, 0.12), strict=True):
            index = int(np.clip(round(middle[normal] + shift * colours.shape[normal]), 0, colours.shape[normal] - 1))
            picture = colours.take(index, normal).swapaxes(0, 1)
            panel.imshow(picture, origin="lower", aspect=size[up] / size[across], interpolation="none")
            _dress(panel, title, across)
    return figure


def plot_directions(curves: np.ndarray, extent: np.ndarray, limit: int = 1200) -> Figure:
    """Three views of curves (fibers, nodes, 3), within ``extent`` (2, 3) in mm, the nearest segments on top."""
    segments = np.stack([curves[:limit, :-1], curves[:limit, 1:]], axis=2).reshape(-1, 2, 3)
    steps = np.abs(segments[:, 1] - segments[:, 0])
    shades = np.rint(_SHADES * steps / np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1e-9)).astype(int)
    broken = np.concatenate([segments, np.full((len(segments), 1, 3), np.nan)], axis=1)
    figure, (axes,) = _dark_figure(1, 3.6)
    for panel, (title, across, up), nearer in zip(axes, VIEWS, (1, -1, 1), strict=True):
        # One broken line for each depth and shade draws many times faster than one for each segment.
        layers = (nearer * segments[:, 0, 3 - across - up]).argsort().argsort() * _LAYERS // len(segments)
        keys = np.ravel_multi_index((layers, *shades.T), (_LAYERS, *[_SHADES + 1] * 3))
        order = np.argsort(keys)
        starts = np.unique(keys[order], return_index=True)[1]
        lines = np.split(broken[order][:, :, [across, up]].reshape(-1, 2), 3 * starts[1:])
        colours = shades[order[starts]] / _SHADES
        panel.add_collection(LineCollection(lines, colors=colours, linewidths=0.6), autolim=False)
        panel.set(xlim=extent[:, across], ylim=extent[:, up], aspect="equal")
        _dress(panel, title, across)
    return figure


def plot_on_slices(curves: np.ndarray, image: Image) -> Figure:
    """Curves (fibers, nodes, 3) over the slice in each plane that holds most of them, in any image's world space."""
    known = np.argwhere(np.isfinite(image.data[::2, ::2, ::2]))
    places = np.vstack([AffineWarp(image.grid.affine)(2 * known), curves.reshape(-1, 3)])
    low, high, read = places.min(axis=0), places.max(axis=0), Interpolator(image)
    reach = 1.5 * image.grid.voxel_size_mm.mean()
    figure, (axes,) = _dark_figure(1, 3.6)
    for panel, (title, across, up) in zip(axes, VIEWS, strict=True):
        depth = curves[..., 3 - across - up]
        counts, edges = np.histogram(depth, max(int(np.ptp(depth) / reach), 1))
        plane = np.full((200, 200, 3), level := edges[counts.argmax() : counts.argmax() + 2].mean())
        plane[..., across], plane[..., up] = np.meshgrid(*(np.linspace(low[at], high[at], 200) for at in (across, up)))
        extent = low[across], high[across], low[up], high[up]
        panel.imshow(read(plane), "gray", origin="lower", extent=extent, vmax=np.nanquantile(image.data[::3], 0.995))
        flat = curves[..., [across, up]]
        for shown, alpha in ((flat, 0.12), (np.where((np.abs(depth - level) < reach)[..., None], flat, np.nan), 0.9)):
            line = np.concatenate([shown, np.full((len(shown), 1, 2), np.nan)], axis=1).reshape(-1, 2)
            panel.plot(*line.T, color="#FFB000", linewidth=0.5, alpha=alpha)
        _dress(panel, title, across)
    return figure


def directions_in_space(curves: np.ndarray) -> Any:
    """A Plotly figure that turns, with each curve under the direction that it mostly takes."""
    from bayesfiber.plots.fibers import fibers_in_space

    main = np.abs(np.diff(curves, axis=1)).sum(axis=1).argmax(axis=1)
    figure = fibers_in_space(curves, main, [name for name, _ in _DIRECTIONS])
    for name, colour in _DIRECTIONS:
        figure.update_traces(line_color=colour, selector={"name": name})
    return figure


def _dark_figure(rows: int, height: float) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(10, rows * height), facecolor="black")
    margins = {"left": 0.01, "right": 0.99, "bottom": 0.01, "top": 1 - 0.1 / rows, "wspace": 0.03, "hspace": 0.14}
    return figure, figure.subplots(rows, 3, squeeze=False, gridspec_kw=margins)


def _dress(panel: Any, title: str, across: int) -> None:
    panel.set_axis_off()
    first, last = _SIDES[across]
    panel.set_title(f"{first}  ←  {title}  →  {last}", color="white", fontsize=10, y=1.0)
