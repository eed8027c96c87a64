"""Decide whether a column is a measurement or a set of labels, and catch the values that would mislead a test."""

import re

import numpy as np
import pandas as pd

from bayesfiber.core.errors import InputError
from bayesfiber.core.wording import listed, two_spellings

MISSING_CODES = np.array(
    [-1.0, *(sign * (10**digits - less) for sign in (1, -1) for digits in range(1, 7) for less in (1, 2, 3))]
    + [sign * (10**digits - 1) // 9 * digit for sign in (1, -1) for digits in range(2, 6) for digit in (6, 7, 8)]
)
_MOST_CODES = 8
_LABELS = re.compile(r"site|scanner|batch|cent(er|re)|cohort|race|ethnic|vendor|hospital|protocol", re.IGNORECASE)
_MEASURES = re.compile(
    r"(?<![a-z])(age|visit|time|session|ses|wave|year|month|week|day|dose|duration|n)(s|point|id)?(?![a-z])",
    re.IGNORECASE,
)
_WITH_UNIT = re.compile(r"[<>]?\d+([.,]\d+)?\s*([^\W\d]+\.?|%|\+)")


def missing_codes(values: np.ndarray) -> np.ndarray:
    """The codes for "missing", such as -999, that stand among ``values`` far from all the others."""
    extremes = np.array([np.nanmin(values, initial=np.inf), np.nanmax(values, initial=-np.inf)])
    if not np.isin(extremes, MISSING_CODES).any():
        return np.zeros(0)
    coded = np.isin(values, MISSING_CODES)
    found, rest = np.unique(values[coded]), ~coded & ~np.isnan(values)
    low, high = values.min(where=rest, initial=np.inf), values.max(where=rest, initial=-np.inf)
    if not high > low:
        return found[(found < -1) | (found > 90)] if rest.any() else np.zeros(0)
    # -1, 0, 1 is a usual coding, and a rating of 9 beside ratings of 0 to 4 is a usual rating.
    negative = (found < 0) & (low >= 0) & ((found < -1) | (low > 1) | (high % 1 > 0))
    return found[negative | ((found < low - (high - low)) & (found < -1)) | (found > high + 2 * (high - low))]


def typed_variable(values: pd.Series, uses: set[str], reference: str | None) -> pd.Series:
    """Floats, or a categorical with its reference level first. ``uses`` are the functions that the formula applies.

    ``C(x)`` and ``I(x)`` say that the column is as it should be: labels, or a measurement.
    """
    name, given = str(values.name), isinstance(values.dtype, pd.CategoricalDtype)
    numbers = pd.to_numeric(values.astype(object), errors="coerce").astype(float)
    numeric = numbers.notna().all() and not given
    if numeric and not uses <= {"I", "C"}:
        _check_missing_codes(numbers)
    if numeric and reference is None and uses != {"C"}:
        return numbers
    text = numbers.map("{:.15g}".format) if numeric else values.astype(str)
    levels = list(dict.fromkeys(text.iloc[np.argsort((values if given else numbers if numeric else text).array)]))
    if reference is not None and str(reference) not in levels:
        raise InputError(f"{name} has no level {reference!r}. Choose one of: {listed(levels, 20)}.")
    if not given and uses != {"C"}:
        _check_levels(name, levels)
    return text.astype(pd.CategoricalDtype(sorted(levels, key=lambda level: level != str(reference))))


def looks_like_codes(values: pd.Series) -> bool:
    """Whether these numbers may well be labels, as sites are, although they could be a measurement."""
    name, levels = re.sub("(?<=[a-z])(?=[A-Z])", "_", str(values.name)), values.nunique()
    if values.dtype != float or levels < 3 or (values % 1 != 0).any() or len(values) < 2 * levels:
        return False
    return bool(_LABELS.search(name)) or (levels <= min(_MOST_CODES, len(values) / 4) and not _MEASURES.search(name))


def _check_missing_codes(numbers: pd.Series) -> None:
    if len(codes := missing_codes(numbers.to_numpy())):
        name, rows = numbers.name, numbers.index[numbers == codes[0]]
        raise InputError(
            f"{name} is {codes[0]:g} for {listed(rows.unique(), 5)}, which looks like a code for a missing value. "
            f"Leave such cells empty; or, if it is a true value, write I({name})."
        )


def _check_levels(name: str, levels: list[str]) -> None:
    keep = f"or, if they are different levels, write C({name})"
    words = [level for level in levels if np.isnan(pd.to_numeric(level, errors="coerce"))]
    if words and len(levels) - len(words) > max(5, len(words)):
        raise InputError(f"{name} holds numbers and also {words[0]!r}. Make that a number, or leave its cell empty.")
    if len(with_unit := list(filter(_WITH_UNIT.fullmatch, words))) > max(2, len(levels) / 2):
        raise InputError(f"{name} holds numbers with a unit, such as {with_unit[0]!r}. Write bare numbers; {keep}.")
    shortened = (
        (short, long)
        for short in words[:200]
        for long in words[:200]
        if long.isalpha() and len(long) > max(2, len(short) + (len(short) > 1)) and short.isalpha()
        if long.casefold().startswith(short.casefold())
    )
    if alike := two_spellings(levels) or next(shortened, None):
        raise InputError(f"{name} spells a level in several ways: {alike[0]!r}, {alike[1]!r}. Spell it in one; {keep}.")
