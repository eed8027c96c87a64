"""From people's covariates to the rows of a norm's two regressions, and whom a norm cannot speak for."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesfiber.core.errors import InputError
from bayesfiber.studies.design import Coding, Design
from bayesfiber.studies.formula import find_column, read_formula

# How far beyond the controls a measurement may lie, as a share of their range.
_REACH = 0.25


@dataclass(frozen=True)
class Covariates:
    """Plain JSON. ``units`` has the centres and scales of the mean's columns, and of the spread's."""

    coding: Coding
    ranges: Mapping[str, list[float]]
    units: Mapping[str, list[list[float]]]

    @classmethod
    def of(cls, design: Design) -> "Covariates":
        """Those of a norm's controls."""
        numbers = design.frame.select_dtypes(float)
        found = cls(design.coding, {str(name): _outward(own.min(), own.max()) for name, own in numbers.items()}, {})
        mean, spread = design.matrix[:, 1:], pd.get_dummies(design.frame, dtype=float) if design.terms else numbers
        scales = np.where(spread.columns.isin(numbers.columns), spread.std(ddof=0), 1)
        units = {"mean": [mean.mean(axis=0), mean.std(axis=0)], "spread": [spread.mean().to_numpy(), scales]}
        return replace(found, units={name: [one.tolist() for one in own] for name, own in units.items()})

    @classmethod
    def stored(cls, plain: Mapping[str, Any]) -> "Covariates":
        """From what ``asdict`` gave."""
        return cls(Coding(**plain["coding"]), plain["ranges"], plain["units"])

    @property
    def spread_terms(self) -> list[str]:
        """The names of the spread's columns: each measurement, and each level."""
        levels = self.coding.levels
        return ["Intercept", *self.ranges, *(f"{name}[{one}]" for name in levels for one in levels[name] or ())]

    def obstacles(self, people: pd.DataFrame, source: str) -> pd.Series:
        """For each row, why the norm cannot speak for it; or an empty string."""
        try:
            typed = self.coding.typed(people)
        except InputError as error:
            raise InputError(f"{source}: the norm needs {', '.join(self.coding.levels)}. {error}") from error
        reasons = pd.Series("", typed.index, object)
        for name, levels in self.coding.levels.items():
            given = people[find_column(name, list(people.columns))].reset_index(drop=True)
            if levels is None:
                low, high = self.ranges[name]
                outside = ~typed[name].between(low - _REACH * (high - low), high + _REACH * (high - low))
                known = f"{low:g} to {high:g}"
            else:
                outside, known = typed[name].isna(), ", ".join(levels)
            said = [f"{value:g}" if isinstance(value, float) else value for value in given[outside]]
            reasons[outside] = [f"{name} is {value}, and the norm knows only {known}" for value in said]
            reasons[given.isna()] = f"{name} is missing"
        return reasons

    def rows(self, people: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The mean's rows and the spread's, in standard units. A B-spline stays level past its ends."""
        typed, formula = self.coding.typed(people), read_formula(self.coding.terms, list(self.coding.levels))
        for factor, state in self.coding.state.items():
            if factor.startswith("bs(") and "bs" in formula.uses_of(name := formula.variables_in(factor)[0]):
                typed[name] = typed[name].clip(state["lower_bound"], state["upper_bound"])
        columns = {
            "mean": self.coding.at(typed)[:, 1:],
            "spread": typed.to_numpy(float) if typed.empty else pd.get_dummies(typed).to_numpy(float),
        }
        mean, spread = ((own - self.units[name][0]) / self.units[name][1] for name, own in columns.items())
        return np.insert(mean, 0, 1, axis=1), np.insert(spread, 0, 1, axis=1)


def _outward(low: float, high: float) -> list[float]:
    """A round range, which gives away no control's own value."""
    step = 10 ** np.floor(np.log10((high - low) / 5))
    return [float(f"{np.floor(low / step) * step:.12g}"), float(f"{np.ceil(high / step) * step:.12g}")]
