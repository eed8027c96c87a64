"""Choose a table's rows by conditions such as ``site=A,B`` or ``age>=18``."""

import operator
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from bayesfiber.core.errors import InputError
from bayesfiber.core.wording import listed
from bayesfiber.studies.formula import find_column

_CONDITION = re.compile(r"\s*(.+?)\s*(==|!=|<=|>=|=|<|>)\s*(.+?)\s*")
_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def rows_where(frame: pd.DataFrame, conditions: Iterable[str], source: str, flag: str = "--where") -> np.ndarray:
    """The rows that meet every condition. A missing value meets none, and letter case does not count."""
    kept = np.ones(len(frame), bool)
    for condition in conditions:
        try:
            kept &= _meets(frame, condition)
        except InputError as error:
            raise InputError(f"{source}: {flag} {condition}: {error}") from error
    if not kept.any():
        raise InputError(f"{source}: no row meets all of {flag}. Give fewer conditions.")
    return kept


def _meets(frame: pd.DataFrame, condition: str) -> np.ndarray:
    if not (parts := _CONDITION.fullmatch(condition)):
        raise InputError("Write it as COLUMN=VALUE, COLUMN=VALUE,VALUE, COLUMN!=VALUE or COLUMN>=NUMBER.")
    column, relation = frame[find_column(parts[1], list(frame.columns))], parts[2]
    numbers, text = pd.to_numeric(column, errors="coerce"), column.astype(str).str.casefold()
    if relation in _ORDERS:
        if np.isnan(limit := pd.to_numeric(parts[3], errors="coerce")) or numbers.isna().all():
            raise InputError(f"{relation} compares numbers. Use = for labels.")
        return _ORDERS[relation](numbers, limit).to_numpy()
    found = np.zeros(len(frame), bool)
    for value in (word.strip() for word in parts[3].split(",")):
        own = (
            numbers == pd.to_numeric(value, errors="coerce") if column.dtype.kind in "if" else text == value.casefold()
        )
        if not own.any():
            levels = (f"{one:g}" if isinstance(one, float) else one for one in sorted(column.dropna().unique()))
            raise InputError(f"No row has {value} for {column.name}. Choose from: {listed(levels)}.")
        found |= own.to_numpy()
    return ~found & (column.notna() & (text != "")).to_numpy() if relation == "!=" else found
