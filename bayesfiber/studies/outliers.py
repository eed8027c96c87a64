"""Mark the scans whose measures lie far from the cohort's."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

OUTLYING_SCORE = 5.0
FEWEST_SCANS = 5
# Differences under these are never remarkable, however alike the other scans are.
_LEAST_RELATIVE_SPREAD, _LEAST_NETWORK_SPREAD = 0.03, 0.02


@dataclass(frozen=True, eq=False)
class CohortQuality:
    """One row a scan in each: ids with ``outlying`` and its ``reasons``, the measures, and their robust scores."""

    table: pd.DataFrame
    measures: pd.DataFrame
    scores: pd.DataFrame


def robust_scores(measures: pd.DataFrame) -> pd.DataFrame:
    """Distances from each column's median, in standard deviations as the median absolute deviation gives them."""
    centred = measures - measures.median()
    spread = np.maximum(1.4826 * centred.abs().median(), _LEAST_RELATIVE_SPREAD * measures.median().abs())
    if "network_distance" in spread:
        spread["network_distance"] = max(spread["network_distance"], _LEAST_NETWORK_SPREAD)
    return centred / spread.where((spread > 0) & (measures.count() >= FEWEST_SCANS))


def judge_scans(table: pd.DataFrame, measures: pd.DataFrame) -> CohortQuality:
    """Add the measures that stand apart to the ``reasons`` that the scans' own checks gave."""
    scores, medians = robust_scores(measures), measures.median()
    reasons = [[text] if text else [] for text in table["reasons"]]
    for row, column in np.argwhere(scores.abs().to_numpy(float) > OUTLYING_SCORE):
        value, usual = measures.iloc[row, column], medians.iloc[column]
        reasons[row].append(f"{measures.columns[column]} is {value:.3g}, against a median of {usual:.3g}")
    judged = table.drop(columns="reasons").assign(
        outlying=list(map(bool, reasons)), reasons=list(map("; ".join, reasons))
    )
    return CohortQuality(judged, measures, scores)
