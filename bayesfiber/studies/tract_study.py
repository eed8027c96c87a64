"""One scalar, its design and the term under test: what both along-tract methods start from."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note, note_dropped
from bayesfiber.studies.design import Design, design_matrix
from bayesfiber.studies.tract_profiles import TractProfiles, tract_offsets

_MOST_GROUPS = 6


@dataclass(frozen=True, eq=False)
class TractStudy:
    """Scans in order of subject. ``values`` is (scans, nodes), with NaN where missing."""

    formula: str
    scalar: str
    values: np.ndarray
    nodes: pd.DataFrame
    scans: pd.DataFrame
    design: Design
    term: str
    name: str

    @cached_property
    def subject(self) -> np.ndarray:
        """Each scan's subject, counted from 0."""
        return pd.factorize(self.scans["subjectID"])[0]

    @cached_property
    def subject_offsets(self) -> np.ndarray:
        """Where each subject's scans start, and where the last one's end."""
        return np.searchsorted(self.subject, np.arange(self.subject[-1] + 2))

    @property
    def repeated(self) -> bool:
        """Whether any subject has several scans."""
        return len(self.subject_offsets) <= len(self.subject)

    @property
    def tested(self) -> np.ndarray:
        """The term's columns in the design."""
        return self.design.terms[self.term]

    def by_subject(self, table: np.ndarray) -> np.ndarray:
        """Each subject's mean of (scans, columns), over the values present."""
        starts = self.subject_offsets[:-1]
        with np.errstate(invalid="ignore"):
            return np.add.reduceat(np.nan_to_num(table), starts) / np.add.reduceat(1.0 * np.isfinite(table), starts)

    @cached_property
    def varies_within_subjects(self) -> np.ndarray:
        """For each column of the design, whether it differs between some subject's scans."""
        matrix = self.design.matrix
        return np.abs(matrix - matrix[self.subject_offsets[self.subject]]).max(axis=0) > 1e-9 * np.ptp(matrix, axis=0)

    def check_testable(self, testable: np.ndarray, where: str = "") -> None:
        """Note the nodes that cannot be tested, and refuse if that is all of them."""
        if not testable.any():
            raise InputError(
                f"{self.name}: {self.term} cannot be tested{where} at any node: there are too few scans, the values "
                "are constant, or the other terms determine it. Use fewer terms, or more scans."
            )
        note_dropped(self.name, "nodes with too few values, or constant ones", int((~testable).sum()))

    @cached_property
    def groups(self) -> pd.Categorical:
        """Each scan's group, for display: the term's levels, with a measurement cut into equal parts."""
        variables = self.design.variables[self.term][:2]
        parts = [_grouped(self.design.frame[name], 3 if len(variables) == 1 else 2) for name in variables]
        if len(parts) == 1:
            return parts[0]
        crossed = pd.Categorical([f"{first}, {second}" for first, second in zip(*parts, strict=True)])
        return crossed if len(crossed.categories) <= 2 * _MOST_GROUPS else parts[0]

    @property
    def effect_meaning(self) -> str:
        """What the effect is, with the reference level where there is one."""
        variables, references = self.design.variables[self.term], self.design.references
        if levels := self._two_levels:
            return f"The effect is {self.scalar} in {variables[0]} = {levels[1]} minus the reference, {levels[0]}."
        if len(self.tested) > 1:
            meaning = f"{self.term} has {len(self.tested)} columns, and so no single effect"
        else:
            meaning = f"The effect is the change in {self.scalar} for one unit of {self.design.columns[self.tested[0]]}"
        named = " and ".join(f"{name} = {references[name]}" for name in variables if name in references)
        return f"{meaning}; the reference is {named}." if named else f"{meaning}."

    def direction(self, positive: bool) -> str:
        """The sign of a single effect in words, such as "lower in ALS than in CTRL"."""
        if levels := self._two_levels:
            return f"{'higher' if positive else 'lower'} in {levels[1]} than in {levels[0]}"
        return f"{'rising' if positive else 'falling'} with {self.design.columns[self.tested[0]]}"

    @property
    def _two_levels(self) -> tuple[str, str] | None:
        """The reference and the other level, if the term is one variable of two levels."""
        name, *others = self.design.variables[self.term]
        if others or len(self.tested) > 1 or name not in self.design.references:
            return None
        other = self.design.frame[name].iloc[self.design.matrix[:, self.tested[0]].argmax()]
        return self.design.references[name], f"{other:g}" if isinstance(other, float) else str(other)


def prepare_study(
    profiles: TractProfiles, formula: str, term: str | None = None, references: Mapping[str, str] | None = None
) -> TractStudy:
    """Apply a formula such as ``fa ~ group + age``, noting the scans that it cannot use."""
    scalar, tilde, terms = (part.strip() for part in formula.partition("~"))
    if not (scalar and tilde and terms):
        raise InputError(f"Cannot read the formula {formula!r}. Write it as in 'fa ~ group + age'.")
    scalar = scalar.strip("`")
    profiles = profiles.of_scalar(scalar)
    scans = profiles.scans.reset_index(drop=True)
    scans = scans.sort_values([name for name in ("subjectID", "sessionID") if name in scans], kind="stable")
    values = profiles.values[scalar][scans.index]
    measured = np.isfinite(values).any(axis=1)
    if not measured.any():
        raise InputError(f"{profiles.name}: every value of {scalar} is missing. Choose another scalar.")
    note_dropped(profiles.name, f"scans without any {scalar}", int((~measured).sum()))
    design = design_matrix(terms, scans[measured], references, f"Covariates of {profiles.name}")
    scans, values = scans[measured][design.used].reset_index(drop=True), values[measured][design.used]
    study = TractStudy(formula, scalar, values, profiles.nodes, scans, design, design.find_term(term), profiles.name)
    _check_groups_have_subjects(study)
    _note_interactions(study)
    _note_reversed_profiles(study)
    if missing := int(np.isnan(values).sum()):
        note(f"{missing:,} of {values.size:,} values of {scalar} are missing; each node uses the scans that have it.")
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


def _check_groups_have_subjects(study: TractStudy) -> None:
    if study.subject[-1] == 0:
        raise InputError(f"{study.name} holds one subject. Give the profiles of a whole study.")
    for name, values in study.design.frame.items():
        if name in study.design.references or values.nunique() == 2:
            counts = pd.Series(study.subject).groupby(values, observed=True).nunique()
            if counts.min() == 1 and values.groupby(study.subject).nunique().max() == 1:
                raise InputError(
                    f"{study.name}: {name} = {counts.idxmin()} is a group of one subject. Leave that subject out, "
                    f"or take {name} out of the formula."
                )


def _note_interactions(study: TractStudy) -> None:
    own = set(study.design.variables[study.term])
    for term, variables in study.design.variables.items():
        if own < set(variables):
            others = " and ".join(name for name in variables if name not in own)
            note(
                f"{study.term} is also part of {term}, so it is tested where {others} is 0 or at its reference level. "
                "Use center() to move that point, or --term to test the interaction."
            )


def _note_reversed_profiles(study: TractStudy) -> None:
    """A bundle that was read from the other end resembles the others only when it is turned round."""
    offsets, suspects = tract_offsets(study.nodes), []
    for start, stop in itertools.pairwise(offsets):
        complete = np.flatnonzero(np.isfinite(study.values[:, start:stop]).all(axis=1))
        if len(complete) < 5 or stop - start < 10:
            continue
        shapes = study.values[complete, start:stop]
        shapes = shapes - shapes.mean(axis=1, keepdims=True)
        typical = np.median(shapes, axis=0)
        forward, backward = (((shapes - one) ** 2).sum(axis=1) for one in (typical, typical[::-1]))
        turned = complete[(forward > 4 * backward) & (forward > 3 * np.median(forward))]
        suspects += [f"{study.nodes['tractID'].iloc[start]} of {who}" for who in study.scans["subjectID"].iloc[turned]]
    if suspects:
        note(
            f"Profiles that may run from the other end ({len(suspects)}) were used as they are: "
            f"{', '.join(suspects[:5])}{' and more' if len(suspects) > 5 else ''}. Check their orientation."
        )
