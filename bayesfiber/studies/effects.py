"""An effect in the field's words: its direction, both groups' means, and its standardised size."""

import numpy as np
import pandas as pd

from bayesfiber.studies.study import Study

_ABBREVIATIONS = {"fa", "md", "rd", "ad", "gfa", "qa", "mk", "ndi", "odi", "icvf", "csa"}


def scalar_name(scalar: str) -> str:
    """A column's name as prose has it: FA for fa."""
    return " and ".join(one.upper() if one in _ABBREVIATIONS else one for one in scalar.split(" + "))


def two_levels(study: Study) -> tuple[str, str] | None:
    """The reference and the other level, if the term is one variable with two values."""
    name, *others = study.design.variables[study.term]
    values, column = study.design.frame[name], study.design.matrix[:, study.tested[0]]
    if others or len(study.tested) > 1 or values.nunique() != 2 or np.ptp(column) != 1:
        return None
    first, second = (
        f"{one:g}" if isinstance(one, float) else str(one) for one in values[[column.argmin(), column.argmax()]]
    )
    # A level such as 1, M or yes means nothing without its column.
    bare = all(len(one) > 1 and one[0].isalpha() and one.lower() not in ("yes", "true") for one in (first, second))
    return (first, second) if bare else (f"{name} = {first}", f"{name} = {second}")


def effect_meaning(study: Study) -> str:
    """What the effect is, with the reference level where there is one."""
    variables, references, scalar = (
        study.design.variables[study.term],
        study.design.references,
        scalar_name(study.scalar),
    )
    if levels := two_levels(study):
        return f"The effect is {scalar} in {levels[1]} minus {scalar} in {levels[0]}."
    if len(study.tested) > 1:
        meaning = f"{study.term} has {len(study.tested)} columns, and so no single effect"
    else:
        meaning = f"The effect is the change in {scalar} for one unit of {study.design.columns[study.tested[0]]}"
    named = " and ".join(f"{name} = {references[name]}" for name in variables if name in references)
    return f"{meaning}; the reference is {named}." if named else f"{meaning}."


def claim(study: Study, scalar: str, effect: float = np.nan) -> str:
    """Such as "FA is lower in ALS than in CTRL"; without an ``effect``, it names no direction."""
    first, *others = study.design.variables[study.term]
    scalar, signed = scalar_name(scalar), not np.isnan(effect)
    if others:
        first, *others = sorted([first, *others], key=lambda name: name in study.design.references)
        return f"the effect of {first} on {scalar} depends on {' and '.join(others)}"
    if levels := two_levels(study):
        if not signed:
            return f"{scalar} differs between {levels[1]} and {levels[0]}"
        return f"{scalar} is {'higher' if effect > 0 else 'lower'} in {levels[1]} than in {levels[0]}"
    if first in study.design.references:
        return f"{scalar} differs by {first}"
    name = first if study.term == f"I({first})" or not signed else study.term
    return f"{scalar} {'varies' if not signed else 'rises' if effect > 0 else 'falls'} with {name}"


def effect_sizes(study: Study, values: np.ndarray, effect: np.ndarray, places: np.ndarray) -> pd.DataFrame:
    """For the ``effect`` at some ``places`` of (scans, places): ``standardised``, and the adjusted means of two groups.

    It is Cohen's d for two groups, and otherwise the change for one standard deviation of the predictor. Both are in
    units of the residual standard deviation of single scans.
    """
    matrix, levels = study.design.matrix, two_levels(study)
    column = matrix[:, study.tested[0]]
    spread, reference = np.full((2, len(effect)), np.nan)
    for at in np.flatnonzero(np.isfinite(effect)):
        own = values[:, places[at]].astype(float)
        rows = np.isfinite(own)
        solution, _, rank, _ = np.linalg.lstsq(matrix[rows], own[rows])
        spread[at] = np.linalg.norm(own[rows] - matrix[rows] @ solution) / max(rows.sum() - rank, 1) ** 0.5
        means = np.nanmean(study.by_subject(np.where(rows[:, None], np.column_stack([own, column]), np.nan)), axis=0)
        reference[at] = means[0] - effect[at] * (means[1] - column.min())
    groups = {"reference_mean": reference, "other_mean": reference + effect} if levels else {}
    return pd.DataFrame({**groups, "standardised": effect * (1 if levels else column.std()) / spread})


def size_in_words(study: Study, row: pd.Series) -> str:
    """Such as "0.552 against 0.618, d = -1.6", from a row with ``effect`` and the columns of `effect_sizes`."""
    if np.isnan(row["effect"]):
        return ""
    if two_levels(study):
        return f"{_figure(row['other_mean'])} against {_figure(row['reference_mean'])}, d = {row['standardised']:.2f}"
    unit, change = study.design.columns[study.tested[0]], "+" * bool(row["effect"] > 0) + _figure(row["effect"])
    return f"{change} for each unit of {unit}, or {row['standardised']:+.2f} SD for each SD"


def sentence(text: str) -> str:
    """With a capital, if it starts with a word of ours; a user's name stays as it is."""
    return f"The{text[3:]}." if text.startswith("the effect") else f"{text}."


def _figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
