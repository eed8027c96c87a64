"""What the diagnostic scripts share: their flags, their report, and the test of uniform ranks."""

import argparse
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from bayesfiber.core.notes import InputWarning
from bayesfiber.plots.style import GRAY, colour_of, new_figure
from bayesfiber.report.html import write_page
from bayesfiber.report.page import Listing, Page, Picture, Section

BINS = 5


class FailedCheck(Page):
    """The page of a diagnostic whose check did not hold."""


def run_script(name: str, page_of: Callable[[bool], Page]) -> None:
    """Write the page that ``page_of(small)`` gives as ``report.html``, and print its tables and answer.

    A page that is a `FailedCheck` ends the script with status 1, unless the run was too small to judge.
    """
    parser = argparse.ArgumentParser(description=page_of.__doc__)
    parser.add_argument("--out", type=Path, default=Path("out") / name, help="folder for the report")
    parser.add_argument("--small", action="store_true", help="a quick run, too small to draw conclusions from")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", InputWarning)
    page = page_of(arguments.small)
    write_page(page, arguments.out / "report.html", force=True)
    for block in (block for section in page.sections for block in section.blocks if isinstance(block, Listing)):
        print(block.frame.to_string(index=False), block.caption, "", sep="\n")
    print(page.answer)
    if isinstance(page, FailedCheck) and not arguments.small:
        raise SystemExit(1)


def ranks_page(title: str, ranks: Mapping[str, pd.DataFrame], draws: int) -> Page:
    """For each sampler, the ranks (simulations × quantities) of the truth among ``draws`` draws (Talts et al. 2018)."""
    columns = max(table.shape[1] for table in ranks.values())
    figure, axes = new_figure(len(ranks), columns, height=1.8)
    rows = []
    for panels, (model, table) in zip(axes.reshape(-1, columns), ranks.items(), strict=True):
        panels[0].set_ylabel(model)
        for panel, (name, values) in zip(panels, table.items(), strict=False):
            heights = np.bincount(values * BINS // (draws + 1), minlength=BINS)
            panel.axhspan(*stats.binom.interval(0.95, len(table), 1 / BINS), color=GRAY, alpha=0.5)
            panel.stairs(heights, color=colour_of(0), linewidth=2)
            panel.set_title(name, fontsize=10)
            panel.set_xticks([])
            rows.append(
                {"model": model, "quantity": name, "simulations": len(table), "p": stats.chisquare(heights).pvalue}
            )
    tests = pd.DataFrame(rows)
    flat = tests["p"].min() > 0.01 / len(tests)
    answer = f"Ranks are {'' if flat else 'not '}uniform: the least of {len(tests)} p values is {tests['p'].min():.3f}."
    blocks = [
        Picture(figure, "Ranks of the truth among the draws. A right sampler stays mostly within the band."),
        Listing(tests, "χ² tests of uniformity."),
    ]
    return (Page if flat else FailedCheck)(title, answer, [Section("Ranks", blocks)])
