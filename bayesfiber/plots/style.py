"""Figures and colours that every plot shares."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

# Six of Okabe and Ito's colours. Each later one lies farthest from those before it and from GRAY, in whichever of
# normal, protan, deutan and tritan vision makes it nearest.
PALETTE = (
    *("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#661133"),
    *("#331199", "#444400", "#994466", "#DDCC88", "#AA44FF", "#7700EE", "#CC0044"),
)
GRAY = "#B0B0B0"


def colour_of(position: int) -> str:
    """The colour of a cluster, chain or group; gray for -1, which stands for none."""
    return GRAY if position < 0 else PALETTE[position % len(PALETTE)]


def new_figure(rows: int = 1, columns: int = 1, height: float = 3.2, **options: Any) -> tuple[Figure, np.ndarray]:
    """A figure as wide as a page, ``height`` inches a row, with its axes as a flat array."""
    figure = Figure(figsize=(10, height * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options).ravel()
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def plain(text: object, width: int = 48) -> str:
    """A user's name as Matplotlib must get it to show it as it is: ``$`` would start a formula."""
    text = str(text)
    text = text if len(text) <= width else f"{text[: width // 2 - 1]}…{text[-(width // 2) :]}"
    return text.replace("$", r"\$")
