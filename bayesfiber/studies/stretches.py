"""Runs of adjacent nodes that pass a test, as a table and in words."""

import numpy as np
import pandas as pd

from bayesfiber.core.wording import counted
from bayesfiber.studies.effects import claim, effect_sizes, sentence, size_in_words
from bayesfiber.studies.tract_profiles import profile_names
from bayesfiber.studies.tract_study import TractStudy

_MOST_NAMED = 3


def find_stretches(
    study: TractStudy, results: pd.DataFrame, passed: np.ndarray, strength: np.ndarray, kept: list[str]
) -> pd.DataFrame:
    """A row for each run of ``passed`` nodes, with the columns ``kept`` and the effect's size at its peak ``strength``.

    A run ends with its tract, and where a single effect changes sign.
    """
    effect = results["effect"].to_numpy() if len(study.tested) == 1 else np.full(len(results), np.nan)
    state = pd.DataFrame({"tract": profile_names(results), "passed": passed, "sign": np.sign(np.nan_to_num(effect))})
    run = (state != state.shift()).any(axis=1).cumsum()
    by_run = results.assign(strength=strength)[passed].groupby(run[passed])
    places = by_run["strength"].idxmax().to_numpy(int)
    peaks = results.loc[places].reset_index(drop=True)
    spans = by_run["nodeID"].agg(first="first", last="last", nodes="size").reset_index(drop=True)
    sizes = effect_sizes(study, study.values, effect[places], places)
    tracts = peaks[list(study.nodes.columns.drop("nodeID"))]
    return pd.concat([tracts, spans, peaks["nodeID"].rename("peak"), peaks[kept], sizes], axis=1)


def describe_stretches(stretches: pd.DataFrame, study: TractStudy, criterion: str) -> str:
    """The answer in words, with the tracts that have most nodes first."""
    if stretches.empty:
        return f"No stretch was found where {claim(study, study.scalar)} ({criterion})."
    single = len(study.tested) == 1
    rows = stretches.assign(effect=stretches["effect"] if single else np.nan, size=stretches["standardised"].abs())
    by_finding = rows.groupby([profile_names(rows), np.sign(rows["effect"].fillna(0))], sort=False)
    findings = sorted((own for _, own in by_finding), key=lambda own: -own["nodes"].sum())
    said = []
    for own in findings[:_MOST_NAMED]:
        peak = own.sort_values(["size", "nodes"]).iloc[-1]
        spans = ", ".join(f"{a}–{b}" if a != b else str(a) for a, b in zip(own["first"], own["last"], strict=True))
        figures = [f"at node {peak['peak']}, {size_in_words(study, peak)}"] * single
        figures += [f"family-wise p = {own['p_fwer'].min():.2g}"] if "p_fwer" in own else []
        where = f"{peak['tractID']}, node{'s' * int(own['nodes'].sum() > 1)} {spans}"
        detail = f" ({'; '.join(figures)})" if figures else ""
        said.append(sentence(f"{claim(study, peak.get('scalar', study.scalar), peak['effect'])} along {where}{detail}"))
    if more := len(findings[_MOST_NAMED:]):
        said.append(f"The table has {counted(more, 'further finding')}.")
    if "p_fwer" not in stretches:
        said.append(f"There, {criterion}.")
    return " ".join(said)
