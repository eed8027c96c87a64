"""Scans, their design and the term under test: what every test starts from."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note, note_dropped
from bayesfiber.studies.design import Design, design_matrix
from bayesfiber.studies.formula import split_formula
from bayesfiber.studies.relatives import FAMILY, with_families

_MOST_GROUPS = 6


@dataclass(frozen=True)
class Question:
    """A formula, the term to test (by default the first), and how the table's columns are to be taken."""

    formula: str
    term: str | None = None
    reference_levels: Mapping[str, str] = field(default_factory=dict)
    family_column: str | None = None


@dataclass(frozen=True, eq=False)
class Study:
    """Scans in order of family and subject. ``values`` is (scans, places), with NaN where missing."""

    formula: str
    scalar: str
    values: np.ndarray
    scans: pd.DataFrame
    design: Design
    term: str
    name: str

    @cached_property
    def subject(self) -> np.ndarray:
        """Each scan's subject, counted from 0."""
        return pd.factorize(self.scans["subjectID"])[0]

    @cached_property
    def family(self) -> np.ndarray:
        """Each scan's family, counted from 0. A subject without relatives is a family of one."""
        return pd.factorize(self.scans[FAMILY])[0] if FAMILY in self.scans else self.subject

    @cached_property
    def subject_offsets(self) -> np.ndarray:
        """Where each subject's scans start, and where the last one's end."""
        return np.searchsorted(self.subject, np.arange(self.people + 1))

    @property
    def people(self) -> int:
        """The number of subjects."""
        return int(self.subject[-1]) + 1

    @property
    def repeated(self) -> bool:
        """Whether any subject has several scans."""
        return self.people < len(self.subject)

    @property
    def related(self) -> bool:
        """Whether any family has several subjects."""
        return bool(self.family[-1] < self.subject[-1])

    @property
    def tested(self) -> np.ndarray:
        """The term's columns in the design."""
        return self.design.terms[self.term]

    def select(self, rows: np.ndarray) -> Self:
        """The same study, of the scans at these positions."""
        scans = self.scans.iloc[rows].reset_index(drop=True)
        return replace(self, values=self.values[rows], scans=scans, design=self.design.select(rows))

    def by_subject(self, table: np.ndarray) -> np.ndarray:
        """Each subject's mean of (scans, columns), over the values present."""
        if not self.repeated:
            return table
        starts = self.subject_offsets[:-1]
        with np.errstate(invalid="ignore"):
            return np.add.reduceat(np.nan_to_num(table), starts) / np.add.reduceat(1.0 * np.isfinite(table), starts)

    def changes_within(self, table: np.ndarray) -> np.ndarray:
        """(subjects, columns): whether a column of (scans, columns) differs between a subject's scans."""
        starts = self.subject_offsets[:-1]
        return np.maximum.reduceat(table, starts) - np.minimum.reduceat(table, starts) > 1e-9 * np.ptp(table, axis=0)

    def check_testable(self, testable: np.ndarray, place: str, where: str = "") -> None:
        """Note the places, such as nodes, that cannot be tested; and refuse if that is all of them."""
        if not testable.any():
            raise InputError(
                f"{self.name}: {self.term} cannot be tested{where} at any {place}: there are too few scans, the values "
                "are constant, or the other terms determine it. Use fewer terms, or more scans."
            )
        note_dropped(self.name, f"{place}s with too few values, or constant ones", int((~testable).sum()))

    @cached_property
    def groups(self) -> pd.Categorical:
        """Each scan's group, for display: the term's levels, with a measurement cut into equal parts."""
        variables = self.design.variables[self.term][:2]
        parts = [_grouped(self.design.frame[name], 3 if len(variables) == 1 else 2) for name in variables]
        if len(parts) == 1:
            return parts[0]
        crossed = pd.Categorical([f"{first}, {second}" for first, second in zip(*parts, strict=True)])
        return crossed if len(crossed.categories) <= 2 * _MOST_GROUPS else parts[0]


def pose_question(question: Question, values: np.ndarray, scans: pd.DataFrame, name: str, source: str) -> Study:
    """Apply the formula to the ``scans`` that have ``values``. ``source`` names the table of their covariates."""
    outcomes, terms = split_formula(question.formula)
    scalar, measured = " + ".join(outcomes), np.isfinite(values).any(axis=1)
    if not measured.any():
        raise InputError(f"{name}: every value of {scalar} is missing. Choose another scalar.")
    note_dropped(name, f"scans without any {scalar}", int((~measured).sum()))
    scans, terms = with_families(scans.reset_index(drop=True)[measured], terms, question.family_column, source)
    scans = scans.sort_values([column for column in (FAMILY, "subjectID", "sessionID") if column in scans])
    by_id = scans.set_index("subjectID", drop=False)
    design = design_matrix(terms, by_id, question.reference_levels, source, lambda one: one.find_term(question.term))
    scans = scans[design.used]
    values = values if np.array_equal(scans.index, range(len(values))) else values[scans.index]
    study = Study(
        question.formula, scalar, values, scans.reset_index(drop=True), design, design.find_term(question.term), name
    )
    _check_groups_have_subjects(study)
    _note_interactions(study)
    return study


def _grouped(values: pd.Series, parts: int) -> pd.Categorical:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return pd.Categorical(values).rename_categories(lambda level: f"{values.name} = {level}")
    if values.nunique() <= _MOST_GROUPS:
        return pd.Categorical(values).rename_categories(lambda level: f"{values.name} = {level:.10g}")
    cuts = np.unique(np.quantile(values, np.arange(1, parts) / parts, method="lower"))
    cuts = cuts[cuts < values.max()] if cuts[0] < values.max() else np.unique(values)[-2:-1]
    codes = np.searchsorted(cuts, values)
    names = [f"{values.name} {part.min():.6g} to {part.max():.6g}" for _, part in values.groupby(codes)]
    return pd.Categorical.from_codes(codes, names) if len(set(names)) == len(names) else pd.Categorical(codes)


def _check_groups_have_subjects(study: Study) -> None:
    if study.subject[-1] == 0:
        raise InputError(f"{study.name} holds one subject. Give a whole study.")
    for name, values in study.design.frame.items():
        if name in study.design.references or values.nunique() == 2:
            counts = pd.Series(study.subject).groupby(values, observed=True).nunique()
            if counts.min() == 1 and values.groupby(study.subject).nunique().max() == 1:
                raise InputError(
                    f"{study.name}: {name} = {counts.idxmin()} is a group of one subject. Leave that subject out, "
                    f"or take {name} out of the formula."
                )


def _note_interactions(study: Study) -> None:
    own = set(study.design.variables[study.term])
    for term, variables in study.design.variables.items():
        if own < set(variables):
            others = " and ".join(name for name in variables if name not in own)
            note(
                f"{study.term} is also part of {term}, so it is tested where {others} is 0 or at its reference level. "
                "Use center() to move that point, or --term to test the interaction."
            )
