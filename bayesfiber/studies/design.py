"""Design matrices from a formula and a table."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note_dropped
from bayesfiber.core.wording import two_spellings
from bayesfiber.studies.formula import SafeFormula, find_column, read_formula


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
    """

    matrix: np.ndarray
    columns: tuple[str, ...]
    used: np.ndarray
    terms: Mapping[str, np.ndarray]
    variables: Mapping[str, tuple[str, ...]]
    references: Mapping[str, str]
    frame: pd.DataFrame
    _formula: SafeFormula
    _spec: Any

    def find_term(self, name: str | None) -> str:
        """The term called ``name``, or the only one made of that variable; the first where ``name`` is None."""
        if not self.terms:
            raise InputError("The formula has no term to test. Write it as in 'fa ~ group + age'.")
        if name is None:
            return next(iter(self.terms))
        wanted = _parts(name)
        matches = [term for term in self.terms if _parts(term) == wanted]
        matches = matches or [term for term in self.terms if _parts(":".join(self.variables[term])) == wanted]
        if len(matches) != 1:
            raise InputError(f"The formula has no single term {name!r}. Choose one of: {', '.join(self.terms)}.")
        return matches[0]

    def at(self, frame: pd.DataFrame) -> np.ndarray:
        """The same columns for new rows, with the levels, knots and centring of the original ones."""
        typed = {}
        for name, original in self.frame.items():
            values = frame[find_column(str(name), list(frame.columns))].reset_index(drop=True)
            categorical = isinstance(original.dtype, pd.CategoricalDtype)
            values = values.astype(str) if categorical else pd.to_numeric(values, errors="coerce")
            if not (values.isin(original.cat.categories) if categorical else values.notna()).all():
                expected = f"one of {', '.join(original.cat.categories)}" if categorical else "a number"
                raise InputError(f"Some new rows have no usable {name}. Give {expected} in each.")
            typed[name] = values.astype(original.dtype if categorical else float)
        return np.asarray(_evaluate(self._spec, self._formula, pd.DataFrame(typed)), float)


def design_matrix(
    formula_rhs: str, frame: pd.DataFrame, references: Mapping[str, str] | None = None, source: str = "the table"
) -> Design:
    """Code the right side of a formula, such as ``group + bs(age, df=3)``.

    Columns whose values are all numbers are numeric, and the others categorical. A reference level is the first in
    sorted order, unless ``references`` names another. Rows that lack a variable are left out, with a note.
    ``source`` names the table in messages.
    """
    try:
        formula = read_formula(formula_rhs, list(frame.columns))
        chosen = {find_column(name, formula.variables): level for name, level in (references or {}).items()}
        lacking = frame[list(formula.variables)].isna()
        used = ~lacking.any(axis=1).to_numpy()
        if not used.any():
            raise InputError(f"No row has all of {', '.join(formula.variables)}. Take a variable out of the formula.")
        rows = frame[used].reset_index(drop=True)
        typed = pd.DataFrame({name: _typed(rows[name], chosen.get(name)) for name in formula.variables}, rows.index)
        design = _coded(formula, typed, used)
    except InputError as error:
        raise InputError(f"{source}: {error}") from error
    note_dropped(source, f"rows without {' or '.join(lacking.columns[lacking.any()])}", int((~used).sum()))
    return design


def _typed(values: pd.Series, reference: str | None) -> pd.Series:
    numbers = pd.to_numeric(values.astype(object), errors="coerce").astype(float)
    categorical = isinstance(values.dtype, pd.CategoricalDtype)
    if numbers.notna().all() and reference is None and not categorical:
        typed = numbers
    else:
        text = numbers.map("{:.15g}".format) if numbers.notna().all() and not categorical else values.astype(str)
        levels = list(dict.fromkeys(text[values.sort_values().index] if categorical else sorted(text)))
        if reference is not None and str(reference) not in levels:
            raise InputError(f"{values.name} has no level {reference!r}. Choose one of: {', '.join(levels[:20])}.")
        if not categorical:
            _check_spelling(str(values.name), text, numbers)
        typed = text.astype(pd.CategoricalDtype(sorted(levels, key=lambda level: level != str(reference))))
    if typed.nunique() == 1:
        raise InputError(f"{values.name} is constant ({values.iloc[0]}) in the rows used. Take it out of the formula.")
    if typed.nunique() == 2:
        _check_group_sizes(str(values.name), typed)
    return typed


def _check_spelling(name: str, text: pd.Series, numbers: pd.Series) -> None:
    if numbers.isna().any() and numbers.nunique() > max(5, text[numbers.isna()].nunique()):
        stray = text[numbers.isna()].iloc[0]
        raise InputError(f"{name} holds numbers and also {stray!r}. Make that a number, or leave its cell empty.")
    if alike := two_spellings(text):
        raise InputError(f"{name} spells a level in several ways: {', '.join(map(repr, alike))}. Spell it in one.")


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
    return Design(matrix, columns, used, terms, variables, references, typed, formula, spec)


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
