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
from bayesfiber.io.atomic import atomic_file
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
    environment.filters |= {"png": _png, "cell": _cell, "kind": lambda block: type(block).__name__}
    return environment


def _png(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, pil_kwargs={"compress_level": 3})
    return base64.b64encode(buffer.getvalue()).decode()


def _cell(value: Any) -> str:
    if value is None or value is pd.NA or value != value:
        return ""
    if isinstance(value, float | np.floating):
        return f"{value:,.0f}" if abs(float(value)) >= 1000 else f"{value:.4g}"
    return str(value)
