"""Design matrices from a formula and a table."""

import json
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec

from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note, note_dropped
from bayesfiber.core.wording import listed
from bayesfiber.studies.formula import SafeFormula, find_column, read_formula, spelled_out
from bayesfiber.studies.variables import looks_like_codes, typed_variable


@dataclass(frozen=True)
class Coding:
    """A design without its rows, as plain JSON: its terms, each variable's levels or None, and knots and centres."""

    terms: str
    levels: Mapping[str, list[str] | None]
    state: Mapping[str, Any]

    def typed(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The variables of new rows, as numbers or categories; NaN for a value that is neither."""
        typed = {}
        for name, levels in self.levels.items():
            values = frame[find_column(name, list(frame.columns))].reset_index(drop=True)
            numbers = pd.to_numeric(values.astype(object), errors="coerce").astype(float)
            text = values.astype(str).where(values.astype(str).isin(levels or ()), numbers.map("{:.15g}".format))
            typed[name] = numbers if levels is None else pd.Categorical(text.where(text.isin(levels)), levels)
        return pd.DataFrame(typed, range(len(frame)))

    def at(self, frame: pd.DataFrame) -> np.ndarray:
        """The same columns for new rows, with the levels, knots and centring of the original ones."""
        typed, formula = self.typed(frame), read_formula(self.terms, list(self.levels))
        for name in typed.columns[typed.isna().any()]:
            expected = f"one of {', '.join(levels)}" if (levels := self.levels[name]) else "a number"
            raise InputError(f"Some new rows have no usable {name}. Give {expected} in each.")
        spec = ModelSpec(formula=formula.parsed(), transform_state=_from_json(self.state))
        return np.asarray(_evaluate(spec, formula, typed), float)


@dataclass(frozen=True, eq=False)
class Design:
    """A matrix of full rank whose first column is the intercept.

    Attributes
    ----------
    matrix : (used rows, columns) float64
    columns : tuple of str
    used : (rows,) bool
        The rows of the table that have every variable.
    terms : mapping of name to column positions
        In the order typed, without the intercept.
    variables : mapping of term to the table's columns that it uses
    references : mapping of categorical variable to its reference level
    frame : DataFrame
        The variables in the used rows, as numbers or categories.
    coding : Coding
        How new rows get the same columns.
    """

    matrix: np.ndarray
    columns: tuple[str, ...]
    used: np.ndarray
    terms: Mapping[str, np.ndarray]
    variables: Mapping[str, tuple[str, ...]]
    references: Mapping[str, str]
    frame: pd.DataFrame
    coding: Coding

    def find_term(self, name: str | None) -> str:
        """The term called ``name``, or the only one made of that variable; the first where ``name`` is None."""
        if not self.terms:
            raise InputError("The formula has no term to test. Write it as in 'fa ~ group + age'.")
        if name is None:
            return next(iter(self.terms))
        wanted = _parts(spelled_out(name))
        matches = [term for term in self.terms if _parts(term) == wanted]
        matches = matches or [term for term in self.terms if _parts(":".join(self.variables[term])) == wanted]
        if len(matches) != 1:
            raise InputError(f"The formula has no single term {name!r}. Choose one of: {', '.join(self.terms)}.")
        return matches[0]

    def at(self, frame: pd.DataFrame) -> np.ndarray:
        """The same columns for new rows."""
        return self.coding.at(frame)

    def select(self, rows: np.ndarray) -> "Design":
        """The same columns, in some of the used rows."""
        return replace(self, matrix=self.matrix[rows], frame=self.frame.iloc[rows].reset_index(drop=True))


def design_matrix(
    formula_rhs: str,
    frame: pd.DataFrame,
    references: Mapping[str, str] | None = None,
    source: str = "the table",
    tested: Callable[[Design], str] | None = None,
) -> Design:
    """Code the right side of a formula, such as ``group + bs(age, df=3)``.

    Columns of numbers are measurements, and the others categorical. A few whole numbers are taken as labels, which
    adjusts for them either way; in the term that ``tested`` picks they are refused, since there the choice is the
    question. A reference level is the first in sorted order, unless ``references`` names another. Rows that lack a
    variable are left out, with a note. Messages name the table ``source``, and its rows by the frame's index.
    """
    try:
        formula = read_formula(spelled_out(formula_rhs), list(frame.columns))
        chosen = {find_column(name, formula.variables): level for name, level in (references or {}).items()}
        lacking = frame[list(formula.variables)].isna()
        used = ~lacking.any(axis=1).to_numpy()
        if not used.any():
            raise InputError(f"No row has all of {', '.join(formula.variables)}. Take a variable out of the formula.")
        typed = pd.DataFrame(index=range(used.sum()))
        for name in formula.variables:
            typed[name] = typed_variable(frame[name][used], formula.uses_of(name), chosen.get(name)).array
            _check_varies(typed[name])
        design = _coded(formula, typed, used)
        if codes := [name for name in typed if formula.uses_of(name) == {""} and looks_like_codes(typed[name])]:
            asked = design.variables[tested(design)] if tested else ()
            design = _coded(formula, typed.assign(**{name: _as_labels(typed[name], asked) for name in codes}), used)
    except InputError as error:
        raise InputError(f"{source}: {error}") from error
    note_dropped(source, f"rows without {' or '.join(lacking.columns[lacking.any()])}", int((~used).sum()))
    return design


def stored_design(terms: str, typed: pd.DataFrame) -> Design:
    """Code terms just as they stand, for variables that were typed when a fit was made."""
    formula = read_formula(terms, list(typed.columns))
    return _coded(formula, typed[list(formula.variables)], np.ones(len(typed), bool))


def _as_labels(numbers: pd.Series, asked: tuple[str, ...]) -> pd.Series:
    name, levels = numbers.name, listed(f"{level:g}" for level in np.unique(numbers))
    if name in asked or numbers.value_counts().min() == 1:
        raise InputError(
            f"{name} holds a few whole numbers ({levels}), which could be labels or a measurement. Write C({name}) "
            f"to compare its levels, or I({name}) for a straight line."
        )
    note(f"{name} ({levels}) is adjusted for as a set of labels. Write I({name}) for a straight line.")
    return typed_variable(numbers, {"C"}, None)


def _check_varies(values: pd.Series) -> None:
    if values.nunique() == 1:
        level = f"{values[0]:g}" if values.dtype == float else values[0]
        raise InputError(f"{values.name} is constant ({level}) in the rows used. Take it out of the formula.")
    if values.nunique() == 2:
        _check_group_sizes(str(values.name), values)


def _check_group_sizes(name: str, values: pd.Series) -> None:
    counts = values.value_counts()
    if counts.min() == 1:
        level = counts.idxmin()
        raise InputError(
            f"{name} = {f'{level:g}' if isinstance(level, float) else level} is a group of one. "
            f"Merge it with another level, leave that row out, or take {name} out of the formula."
        )


def _coded(formula: SafeFormula, typed: pd.DataFrame, used: np.ndarray) -> Design:
    coded = _evaluate(formula.parsed(), formula, typed)
    spec = coded.model_spec
    if "1" not in map(str, spec.term_indices):
        raise InputError(f"The terms {formula.text!r} have no intercept. Take out the 0 or -1.")
    references = {}
    for factor, state in spec.factor_contrasts.items():
        names = formula.variables_in(factor.expr)
        if len(names) == 1 and len(state.levels) == typed[names[0]].nunique():
            _check_group_sizes(names[0], typed[names[0]])
            level = state.contrasts.get_drop_field(state.levels, reduced_rank=False)
            references[names[0]] = f"{level:g}" if isinstance(level, float) else str(level)
    typed_order = [term for term in formula.parsed("none") if str(term) != "1"]
    terms = {formula.readable(term): np.array(spec.term_indices[term], int) for term in typed_order}
    variables = {formula.readable(term): formula.variables_in(term) for term in typed_order}
    columns = tuple(formula.readable(name) for name in spec.column_names)
    matrix = np.asarray(coded, float)
    _check_rank(matrix, columns)
    levels = {str(name): None if one.dtype == float else list(one.cat.categories) for name, one in typed.items()}
    coding = Coding(
        formula.text, levels, json.loads(json.dumps(spec.transform_state, default=lambda one: one.tolist()))
    )
    return Design(matrix, columns, used, terms, variables, references, typed, coding)


def _from_json(state: Any) -> Any:
    """JSON has made text of the whole numbers by which ``poly`` keeps its constants."""
    if isinstance(state, Mapping):
        return {int(key) if key.isdecimal() else key: _from_json(value) for key, value in state.items()}
    return state


def _evaluate(terms: Any, formula: SafeFormula, typed: pd.DataFrame) -> Any:
    try:
        with warnings.catch_warnings(action="ignore"):
            coded = terms.get_model_matrix(typed.rename(columns=formula.aliases), context={}, na_action="ignore")
            finite = np.isfinite(np.asarray(coded, float)).all(axis=0)
    except Exception as error:  # Formulaic passes on whatever a transform raises.
        cause = formula.readable(error).splitlines()[0]
        raise InputError(f"Cannot work out {formula.text!r}: {cause} Check each function's arguments.") from error
    if not finite.all():
        column = formula.readable(coded.columns[np.argmin(finite)])
        raise InputError(f"{column} is not finite in some rows. Mend those values, or use another function.")
    return coded


def _check_rank(matrix: np.ndarray, columns: tuple[str, ...]) -> None:
    if len(matrix) <= len(columns):
        raise InputError(f"The formula has {len(columns)} columns for {len(matrix)} rows. Use fewer terms or levels.")
    new_part = np.abs(np.diag(np.linalg.qr(matrix, mode="r")))
    redundant = new_part <= 1e-9 * np.linalg.norm(matrix, axis=0)
    if redundant.any():
        position = int(np.argmax(redundant))
        raise InputError(
            f"{columns[position]} is constant or follows from {', '.join(columns[1:position]) or 'the intercept'}. "
            "Take one of them out of the formula; write a natural spline as cr(x, df=3, constraints='center')."
        )


def _parts(term: str) -> list[str]:
    return sorted("".join(term.split()).replace("`", "").casefold().split(":"))
