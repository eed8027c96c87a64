"""Turn a page into one HTML file that needs no network."""

import base64
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

import bayesfiber
from bayesfiber.io.output.atomic import atomic_file
from bayesfiber.posterior.diagnosis import Diagnosis
from bayesfiber.report.figures import FOLDER, as_svg, named_pictures
from bayesfiber.report.page import Interactive, Page


def write_page(page: Page, path: str | Path, force: bool = False) -> None:
    """Write a page atomically."""
    with atomic_file(path, force) as temporary:
        temporary.write_text(render_page(page), encoding="utf-8")


def render_page(page: Page, beside: Path | None = None) -> str:
    """The page's HTML, with its pictures and scripts inside it. They also go to ``figures/`` in ``beside``."""
    pictures = {}
    for name, picture in named_pictures(page):
        drawn = as_svg(picture.figure)
        pictures[id(picture)] = base64.b64encode(drawn).decode()
        if beside is not None:
            (beside / FOLDER).mkdir(exist_ok=True)
            (beside / FOLDER / name).write_bytes(drawn)
    script = ""
    if any(isinstance(block, Interactive) for section in page.sections for block in section.blocks):
        from plotly.offline import get_plotlyjs

        script = get_plotlyjs()
    template = _templates().get_template("page.html")
    return template.render(
        page=page, svg=lambda block: pictures[id(block)], plotly=script, version=bayesfiber.__version__
    )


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
    environment.filters |= {"cells": _cells, "kind": lambda block: type(block).__name__}
    return environment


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
