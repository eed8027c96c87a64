"""Turn a page into one HTML file that needs no network."""

import base64
import io
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

import bayesfiber
from bayesfiber.io.output.atomic import atomic_file
from bayesfiber.posterior.diagnosis import Diagnosis
from bayesfiber.report.page import Interactive, Page


def write_page(page: Page, path: str | Path, force: bool = False) -> None:
    """Write a page atomically."""
    with atomic_file(path, force) as temporary:
        temporary.write_text(render_page(page), encoding="utf-8")


def render_page(page: Page) -> str:
    """The page's HTML, with its pictures and scripts inside it."""
    script = ""
    if any(isinstance(block, Interactive) for section in page.sections for block in section.blocks):
        from plotly.offline import get_plotlyjs

        script = get_plotlyjs()
    return _templates().get_template("page.html").render(page=page, plotly=script, version=bayesfiber.__version__)


def render_card(answer: str, diagnosis: Diagnosis | None) -> str:
    """The answer and verdict alone, as a notebook shows a result."""
    return _templates().get_template("card.html").render(answer=answer, diagnosis=diagnosis)


@cache
def _templates() -> Environment:
    environment = Environment(
        loader=PackageLoader("bayesfiber.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    environment.filters |= {"png": _png, "cells": _cells, "kind": lambda block: type(block).__name__}
    return environment


def _png(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, pil_kwargs={"compress_level": 3})
    return base64.b64encode(buffer.getvalue()).decode()


def _cells(frame: pd.DataFrame) -> list[tuple[str, ...]]:
    return list(zip(*(_column(values) for _, values in frame.items()), strict=True))


def _column(values: pd.Series) -> list[str]:
    """With equal numbers of decimals, so that the points line up, unless the values are too far apart in size."""
    texts = [_cell(value) for value in values]
    decimals = max((len(text.partition(".")[2]) for text in texts), default=0)
    if values.dtype.kind != "f" or decimals > 4 or any("e" in text for text in texts):
        return texts
    return [text and f"{value:,.{decimals}f}" for value, text in zip(values, texts, strict=True)]


def _cell(value: Any) -> str:
    if value is None or value is pd.NA or value != value:
        return ""
    if isinstance(value, float | np.floating):
        return f"{value:,.0f}" if abs(float(value)) >= 1000 else f"{value:.4g}"
    return str(value)
