"""The report of ``cohort``."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from bayesfiber.core.wording import counted, listed
from bayesfiber.plots.cohort import plot_measures
from bayesfiber.report.page import Block, Link, Listing, Page, Picture, Section
from bayesfiber.studies.outliers import FEWEST_SCANS, OUTLYING_SCORE, CohortQuality

_MOST_LINKS = 20


def cohort_page(
    quality: CohortQuality,
    states: Mapping[str, Counter[str]],
    options: Mapping[str, Mapping[str, Any]],
    failed: Sequence[Mapping[str, str]],
    uses: Mapping[str, str],
) -> Page:
    """``states`` counts the scans in each state by step; ``uses`` has the command that reads each group table."""
    table = quality.table
    outlying, broken = table[table["outlying"]], table[table["status"] == "failed"]
    answer = f"Finished {len(table) - len(broken):,} of {counted(len(table), 'scan')}, "
    answer += f"from {counted(table['subject'].nunique(), 'subject')}."
    answer += f" Failed: {listed(broken['scan'], 5)}." if len(broken) else ""
    if len(outlying):
        answer += f" Outlying: {listed(outlying['scan'], 5)}; these stay in the tables, so look at them first."
    elif quality.scores.notna().any(axis=None):
        answer += " None is outlying."
    sections = []
    if failed:
        caption = "The group tables leave out these steps, and those that follow from them. A rerun tries them again."
        sections.append(Section("Failures", [Listing(pd.DataFrame(failed), caption)]))
    if len(quality.measures.columns):
        sections.append(Section("Outlying scans", _outliers(quality, list(states))))
    if states:
        counts = pd.DataFrame(list(states.values())).fillna(0).astype(int)
        counts.insert(0, "step", list(states))
        sections.append(Section("Steps", [Listing(counts, "Scans by what this run did with them.")]))
    if uses:
        commands = pd.DataFrame({"table": list(uses), "read it with": [f"bayesfiber {use}" for use in uses.values()]})
        caption = "In group/. There is a table of networks for each weight, and quality.csv has every scan's measures."
        sections.append(Section("Group tables", [Listing(commands, caption)]))
    return Page("Cohort", answer, sections, _methods(len(table), options))


def _outliers(quality: CohortQuality, steps: list[str]) -> list[Block]:
    outlying = quality.table[quality.table["outlying"]]
    rule = (
        f"A scan is outlying if its own checks found a fault, or if a measure lies over {OUTLYING_SCORE:g} robust "
        f"standard deviations from the median, which takes {FEWEST_SCANS} scans. Disease can do that too."
    )
    blocks: list[Block] = [Picture(plot_measures(quality), rule)]
    if len(outlying):
        blocks.append(Listing(outlying[["scan", "reasons"]], "Why each is marked."))
    for scan in outlying[outlying["status"] == "done"].head(_MOST_LINKS).itertuples():
        blocks.append(Link(f"{scan.folder}/{steps[0]}/report.html", f"The {steps[0]} report of {scan.scan}"))
    return blocks


def _methods(scans: int, options: Mapping[str, Mapping[str, Any]]) -> str:
    described = [
        f"{step} ({', '.join(f'{name} = {value}' for name, value in own.items()) or 'default settings'})"
        for step, own in options.items()
    ]
    return (
        f"Each of {scans:,} scans went through {'; '.join(described)}. The report in each step's folder gives its "
        "methods in full, with their sources."
    )
