"""Named bundles, each over a slice of the person's own anatomy."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayesfiber.core.image import Image
from bayesfiber.core.warp import Interpolator
from bayesfiber.plots.bundles import as_one_line
from bayesfiber.plots.fibers import VIEWS
from bayesfiber.plots.style import plain

_COLUMNS, _PIXELS = 6, 130
# Each panel is a square this wide about the middle of an MNI brain, in mm.
_WIDTH_MM, _MIDDLE_MM = 215.0, np.array([0.0, -10.0, 14.0])
_COLOURS = {"found": "#FFB000", "weak": "#56B4E9", "missing": "#FF7070"}
_AXES = {view: axes for view, *axes in VIEWS}
_SIDES = (("L", "R"), ("P", "A"))


def plot_bundles_on_anatomy(
    bundles: Sequence[np.ndarray], table: pd.DataFrame, image: Image | None, rest: np.ndarray
) -> Figure:
    """Each bundle's curves (fibers, nodes, 3), near MNI space, under its row's ``name``, ``status`` and ``view``.

    Behind it is the slice of ``image`` through its middle or, with no image, a faint sample of the ``rest``.
    """
    rows = -(-len(bundles) // _COLUMNS)
    figure = Figure(figsize=(10, 10 * rows / _COLUMNS), facecolor="black")
    # One set of axes for all: thirty separate ones take seconds to draw.
    panel = figure.add_axes((0, 0, 1, 1))
    panel.set_axis_off()
    mosaic, read = np.zeros((rows, _PIXELS, _COLUMNS, _PIXELS)), image and Interpolator(image)
    steps = (np.arange(_PIXELS) + 0.5) / _PIXELS - 0.5
    rest = (rest[np.random.default_rng(0).permutation(len(rest))[:200]] - _MIDDLE_MM) / _WIDTH_MM
    for position, (curves, (name, word, view)) in enumerate(
        zip(bundles, table[["name", "status", "view"]].values, strict=True)
    ):
        (row, column), points = divmod(position, _COLUMNS), curves.reshape(-1, 3) if len(curves) else _MIDDLE_MM[None]
        centre, (across, up) = np.array([column + 0.5, -row - 0.5]), _AXES[view]
        if read:
            plane = np.tile(np.median(points, axis=0), (_PIXELS, _PIXELS, 1))
            plane[..., [across, up]] = _MIDDLE_MM[[across, up]] + _WIDTH_MM * np.stack(np.meshgrid(steps, -steps), 2)
            mosaic[row, :, column] = np.nan_to_num(read(plane))
        else:
            panel.plot(*as_one_line(rest[..., [across, up]] + centre).T, color="#484848", linewidth=0.4)
        flat = ((curves - _MIDDLE_MM) / _WIDTH_MM)[..., [across, up]] + centre
        panel.plot(*as_one_line(flat).T, color=_COLOURS[word], linewidth=0.45, alpha=0.85)
        title, colour = (plain(name), "white") if word == "found" else (f"{plain(name)}\n{word}", _COLOURS[word])
        panel.text(centre[0], centre[1] + 0.48, title, ha="center", va="top", fontsize=6.5, color=colour)
        for side, shift in zip(_SIDES[across], (-0.42, 0.42), strict=True):
            panel.text(centre[0] + shift, centre[1] - 0.42, side, ha="center", fontsize=6, color="#B0B0B0")
    if read:
        # An image of regions has one value, which is shown as a mid gray.
        brightest = max(1.25 * np.quantile(mosaic, 0.998), 2.5 * np.median(mosaic[mosaic > 0]) if mosaic.any() else 1)
        panel.imshow(mosaic.reshape(rows * _PIXELS, -1), "gray", extent=(0, _COLUMNS, -rows, 0), vmin=0, vmax=brightest)
    panel.set(xlim=(0, _COLUMNS), ylim=(-rows, 0))
    return figure
