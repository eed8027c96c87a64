"""The measures of a cohort's scans."""

import numpy as np
from matplotlib.figure import Figure

from bayesfiber.plots.style import PALETTE, new_figure, plain
from bayesfiber.studies.outliers import OUTLYING_SCORE, CohortQuality

_MOST_NAMED = 4


def plot_measures(quality: CohortQuality) -> Figure:
    """A panel for each measure, with the scans in order; those that stand apart are red, and the farthest named."""
    names = list(quality.measures)
    figure, axes = new_figure(-(-len(names) // 3), 3, height=2.0)
    for panel, name in zip(axes, names, strict=False):
        values, scores = quality.measures[name].to_numpy(), np.nan_to_num(np.abs(quality.scores[name].to_numpy()))
        places, apart = np.arange(1, len(values) + 1), scores > OUTLYING_SCORE
        panel.axhline(quality.measures[name].median(), color="0.7", linewidth=0.8)
        panel.plot(places[~apart], values[~apart], ".", color=PALETTE[0], markersize=6 if len(values) < 300 else 2)
        panel.plot(places[apart], values[apart], "D", color=PALETTE[5], markersize=5)
        for at in np.argsort(-scores)[: min(_MOST_NAMED, apart.sum())]:
            side = -1 if at > len(values) / 2 else 1
            label = plain(quality.table["scan"].iloc[at], 24)
            style = {"textcoords": "offset points", "fontsize": 8, "ha": "left" if side > 0 else "right"}
            panel.annotate(label, (places[at], values[at]), (6 * side, -3), **style)
        panel.set_title(plain(name), fontsize=10)
        panel.locator_params("x", integer=True, nbins=5)
        panel.margins(y=0.12)
    for panel in axes[len(names) :]:
        panel.set_axis_off()
    figure.supxlabel("scan, in the order of quality.csv", fontsize=10)
    return figure
