"""Who belongs together: the ``family`` column, and the groups that a formula names as lme4 does."""

import pandas as pd

from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note
from bayesfiber.io.tables.cells import column_key
from bayesfiber.studies.formula import find_column, split_random_terms
from bayesfiber.studies.ids import SUBJECT_COLUMNS

FAMILY = "familyID"
FAMILY_KEYS = ("family", "familyid", "fam", "famid", "fid", "pair", "pairid", "twinpair", "relfamilyid")
# With fewer groups than this, such as sites, resampling whole groups could not reach p = 0.05.
_FEWEST_FAMILIES = 6
_FEWEST_UNNAMED = 20


def with_families(scans: pd.DataFrame, terms: str, column: str | None, source: str) -> tuple[pd.DataFrame, str]:
    """The scans with ``FAMILY``, where subjects are related; and the terms without their ``(1 | group)``."""
    terms, groups = split_random_terms(terms)
    columns, people = list(scans.columns), scans["subjectID"].nunique()
    usual = [name for name in columns if column_key(name) in FAMILY_KEYS and scans[name].nunique() > 2]
    named = [find_column(column, columns)] if column else usual[:1]
    for group in groups:
        if column_key(group) in map(column_key, SUBJECT_COLUMNS) and column_key(group) not in map(column_key, columns):
            continue
        group = find_column(group, columns)
        if group == "subjectID" or group in named:
            continue
        if scans[group].nunique() >= min(_FEWEST_UNNAMED, people / 4) and scans[group].nunique() >= _FEWEST_FAMILIES:
            named.append(group)
        else:
            note(f"{group} has few levels, so (1 | {group}) gives each an intercept of its own.")
            terms += f" + C(`{group}`)"
    if not named:
        return scans.drop(columns=FAMILY, errors="ignore"), terms
    widest = min(named, key=lambda name: scans[name].nunique())
    family = _family_of(scans, widest, source)
    for name in named:
        if family.groupby(scans[name]).nunique().max() > 1:
            raise InputError(f"{source}: {name} is not nested in {widest}. Adjust for one of them by C() instead.")
    if family.nunique() < min(_FEWEST_FAMILIES, people):
        raise InputError(
            f"{source}: {widest} makes only {family.nunique()} families. If it does not say who is related, rename it."
        )
    if family.nunique() < people:
        note(f"Subjects with the same {widest} count as one family: {people:,} in {family.nunique():,}.")
    return scans.assign(**{FAMILY: family}), terms


def _family_of(scans: pd.DataFrame, column: str, source: str) -> pd.Series:
    by_subject = scans.groupby("subjectID")[column]
    if (counts := by_subject.nunique()).max() > 1:
        raise InputError(f"{source}: subject {counts.idxmax()} has several values of {column}. Give each one family.")
    family = by_subject.transform("first")
    return ("family " + family.astype(str)).where(family.notna(), "subject " + scans["subjectID"].astype(str))
