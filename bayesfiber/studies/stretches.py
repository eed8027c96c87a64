"""Runs of adjacent nodes that pass a test, as a table and in words."""

import numpy as np
import pandas as pd

from bayesfiber.studies.tract_study import TractStudy

_MOST_NAMED = 4


def find_stretches(
    results: pd.DataFrame, passed: np.ndarray, strength: np.ndarray, kept: list[str], signed: bool = True
) -> pd.DataFrame:
    """A row for each run of ``passed`` nodes, with the columns ``kept`` at its peak of ``strength``.

    A run ends with its tract, and if ``signed`` where the effect changes sign.
    """
    sign = np.sign(results["effect"].fillna(0)) * signed
    state = pd.DataFrame({"tract": results["tractID"], "passed": passed, "sign": sign})
    run = (state != state.shift()).any(axis=1).cumsum()
    by_run = results.assign(strength=strength)[passed].groupby(run[passed])
    peaks = results.loc[by_run["strength"].idxmax()].reset_index(drop=True)
    spans = by_run["nodeID"].agg(first="first", last="last", nodes="size").reset_index(drop=True)
    return pd.concat([peaks[["tractID"]], spans, peaks["nodeID"].rename("peak"), peaks[kept]], axis=1)


def describe_stretches(stretches: pd.DataFrame, study: TractStudy, criterion: str) -> str:
    """The answer in words, with the tracts that have most nodes first."""
    claim = f"{study.scalar} varies with {study.term}"
    if stretches.empty:
        return f"No stretch was found where {claim} ({criterion})."
    tracts = stretches.groupby("tractID", sort=False)["nodes"].sum().sort_values(ascending=False, kind="stable")
    named = []
    for tract in tracts.index[:_MOST_NAMED]:
        own = stretches[stretches["tractID"] == tract]
        spans = [f"{a}–{b}" if a != b else str(a) for a, b in zip(own["first"], own["last"], strict=True)]
        signs = set(np.sign(own["effect"])) if len(study.tested) == 1 else set()
        sign = f" ({study.direction(signs == {1})})" if len(signs) == 1 else ""
        named.append(f"{tract}, node{'s' * int(tracts[tract] > 1)} {', '.join(spans)}{sign}")
    more = f"; and {len(tracts) - _MOST_NAMED} more" if len(tracts) > _MOST_NAMED else ""
    count = f"{len(tracts)} of {study.nodes['tractID'].nunique()} tracts"
    return f"{claim} in {count} ({criterion}): {'; '.join(named)}{more}."
