"""What a report says, apart from how it looks."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayesfiber.plots.fibers import fibers_in_space, plot_fibers
from bayesfiber.posterior.diagnosis import Diagnosis


@dataclass(frozen=True)
class Picture:
    """A Matplotlib figure."""

    figure: Figure
    caption: str


@dataclass(frozen=True)
class Interactive:
    """A Plotly figure. It is left out in print, so it must not be the only picture of anything."""

    figure: Any
    caption: str


@dataclass(frozen=True)
class Listing:
    """A table, without its index. Past ``limit`` rows the page says how many more there are."""

    frame: pd.DataFrame
    caption: str
    limit: int = 120


@dataclass(frozen=True)
class Link:
    """A link to a file beside the page."""

    target: str
    text: str


Block = str | Picture | Interactive | Listing | Link
"""A string is a paragraph of plain text."""


@dataclass(frozen=True)
class Section:
    """A heading and what stands under it."""

    title: str
    blocks: Sequence[Block]


@dataclass(frozen=True)
class Page:
    """A report: the answer and verdict, the sections, then a methods paragraph with its sources."""

    title: str
    answer: str
    sections: Sequence[Section]
    methods: str = ""
    citations: Sequence[str] = ()
    diagnosis: Diagnosis | None = None
    notes: Sequence[str] = ()


def fiber_views(curves: np.ndarray, labels: np.ndarray, names: Sequence[str], caption: str) -> list[Block]:
    """Curves (fibers, nodes, 3) coloured by label, in three views and in one that turns."""
    return [
        Picture(plot_fibers(curves, labels, names), caption),
        Interactive(fibers_in_space(curves, labels, names), "Drag to turn; click a name to hide it."),
    ]
