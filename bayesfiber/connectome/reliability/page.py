"""The report of a test-retest study."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

import bayesfiber
from bayesfiber.connectome.page import CONNECTOME_CITATION
from bayesfiber.connectome.reliability.agreement import OUTLYING_SCORE, RESAMPLES, Reliability
from bayesfiber.plots.networks import plot_distances, plot_matrix, plot_outliers
from bayesfiber.report.page import Block, Listing, Page, Picture, Section


def reliability_page(
    result: Reliability, scans: pd.DataFrame, icc: np.ndarray, regions: Sequence[str], dropped: bool
) -> Page:
    """``scans`` has each scan's outlier columns, ``icc`` is square, and ``dropped`` says that outliers are out."""
    first, outlying = result.table.iloc[0], scans[scans["outlying"]]
    interval = f"95% interval {first['low']:.3f} to {first['high']:.3f}"
    answer = (
        f"Over {len(result.subjects):,} scans of {result.subjects.max() + 1:,} subjects dICC is {first['dicc']:.3f} "
        f"(L2, raw; {interval if np.isfinite(first['low']) else 'too few subjects for an interval'}), and "
        f"{first['identified']:.1%} of repeated scans lie nearest to one of the same person."
    )
    if len(outlying):
        fate = "left out" if dropped else "kept; check them, or leave them out with --drop-outliers"
        answer += f" Outlying scans: {len(outlying):,}, which were {fate}."
    agreement: list[Block] = [
        Listing(result.table.round(4), "dICC with its 95% interval, and the share of scans identified."),
        Picture(plot_distances(result.distances, result.subjects), "Distances between pairs of scans."),
    ]
    flagged: list[Block] = [
        Picture(
            plot_outliers(scans["correlation"].to_numpy(), scans["outlying"].to_numpy()),
            f"Log weights against the median network. Orange scans lie over {OUTLYING_SCORE:g} robust standard "
            "deviations below the rest: look for misnumbered regions or a failed registration.",
        )
    ]
    if len(outlying):
        flagged.append(Listing(outlying[["scan", "subject", "correlation", "score"]].round(2), "Outlying scans."))
    caption = f"ICC(1,1) of the raw weights; the median is {np.nanmedian(icc):.2f}. Constant connections are blank."
    sections = [
        Section("Whole networks", agreement),
        Section("Outlying scans", flagged),
        Section("Single connections", [Picture(plot_matrix(icc, regions, "ICC", (0, 1)), caption)]),
    ]
    methods = (
        f"With bayesfiber {bayesfiber.__version__} we computed the distance-based intraclass correlation (dICC; Zhang "
        "et al. 2018): one minus the mean squared distance between scans of one subject over that between scans of "
        "different subjects, on the weights above the diagonal, raw and after log(x + 1). Intervals are percentiles of "
        f"{RESAMPLES:,} resamples of the subjects, widened for their number."
        f"{f' {len(outlying):,} outlying scans were excluded.' if dropped else ''}"
    )
    return Page("Test-retest reliability", answer, sections, methods, [CONNECTOME_CITATION])
