"""People beside a norm."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from bayesfiber.core.errors import InputError
from bayesfiber.core.wording import listed
from bayesfiber.normative.regression import Predictive
from bayesfiber.report.reported import Reported
from bayesfiber.studies.bootstrap import normal_scores
from bayesfiber.studies.effects import scalar_name
from bayesfiber.studies.formula import split_formula

ALPHA = 0.05
CENTILES = (2.5, 25, 50, 75, 97.5)


def z_scores(values: np.ndarray, expected: Predictive) -> np.ndarray:
    """The normal scores of the values' centiles."""
    return normal_scores((values - expected.centre) / expected.scale, expected.freedom)


@dataclass(frozen=True, eq=False, repr=False)
class NormativeScores(Reported):
    """Scans, scored against a norm of ``controls`` healthy people.

    Attributes
    ----------
    people : DataFrame
        For each scan: its ids; ``p`` for the whole brain; the ``pattern`` that gave it; that pattern's clearest
        stretch, with its mean ``z``; and whether the scan is a ``control``'s.
    values : (scans, nodes)
    expected : Predictive
        The t distribution of healthy people like each scan's, in the scalar's units.
    """

    paged_by = "normative.page:scores_page"

    people: pd.DataFrame
    nodes: pd.DataFrame
    values: np.ndarray
    expected: Predictive
    formula: str
    controls: int

    @cached_property
    def z(self) -> np.ndarray:
        """(scans, nodes); NaN where the scan has no value."""
        return z_scores(self.values, self.expected)

    @property
    def scores(self) -> pd.DataFrame:
        """A row for each scan and node, with its ``z``."""
        return self._ids.merge(self.nodes, how="cross").assign(z=self.z.ravel())

    @property
    def names(self) -> pd.Series:
        """Each scan's subject, with its session where the subject has several."""
        subject = self.people["subjectID"]
        return subject.where(~subject.duplicated(keep=False), self._ids.astype(str).agg(" ".join, axis=1))

    def select(self, rows: np.ndarray) -> "NormativeScores":
        """The scans at these positions."""
        expected = Predictive(*(table[rows] for table in self.expected))
        return replace(
            self, people=self.people.iloc[rows].reset_index(drop=True), values=self.values[rows], expected=expected
        )

    def rows_of(self, subject: str) -> np.ndarray:
        """The positions of one subject's scans."""
        if not len(rows := np.flatnonzero((self.people["subjectID"] == subject) | (self.names == subject))):
            raise InputError(f"Nobody called {subject!r} was scored. Choose from: {listed(self.names)}.")
        return rows

    def of(self, subject: str) -> "NormativeScores":
        """One subject's scans. Their report shows the profiles on the centiles."""
        return self.select(self.rows_of(subject))

    def centiles(self, row: int = 0) -> pd.DataFrame:
        """For each node: one scan's ``value``, and the centiles of healthy people like it, such as ``97.5``."""
        centre, scale, freedom = (table[row] for table in self.expected)
        columns = {f"{level:g}": centre + scale * stdtrit(freedom, level / 100) for level in CENTILES}
        return self.nodes.assign(value=self.values[row], **columns)

    @property
    def scalar(self) -> str:
        """As prose has it."""
        return scalar_name(" + ".join(split_formula(self.formula)[0]))

    def __repr__(self) -> str:
        norm, control = f"the norm of {self.controls:,} healthy people", self.people["control"].to_numpy()
        row, flagged = self.most_unusual, self.people["p"].to_numpy() <= ALPHA
        p = f"p = {self.people['p'][row]:.2g}"
        if len(self.people) == 1 or (~control).sum() == 1:
            verb = "lies outside" if flagged[row] else "does not stand out from"
            return f"{self.names[row]} {verb} {norm} ({p} for the whole brain). {self._place(row)}"
        held_out = (
            f" Of the {control.sum():,} controls, each left out of the norm, {flagged[control].sum():,} pass "
            f"p ≤ {ALPHA:g}; chance alone would give {ALPHA * control.sum():.1f}."
        )
        if control.all():
            return f"Everybody was taken as healthy, and makes up {norm}.{held_out}"
        unit = "scans" if self.people["subjectID"].duplicated().any() else "people"
        return (
            f"{flagged[~control].sum():,} of {(~control).sum():,} {unit} fell outside {norm} (p ≤ {ALPHA:g} for the "
            f"whole brain). The most unusual is {self.names[row]} ({p}). {self._place(row)}"
            f"{held_out * bool(control.any())}"
        )

    @property
    def most_unusual(self) -> int:
        """The position of the scan with the smallest p; a control's only if all are."""
        control = self.people["control"]
        return int(self.people["p"].where(~control | control.all()).argmin())

    @property
    def _ids(self) -> pd.DataFrame:
        return self.people[[name for name in ("subjectID", "sessionID") if name in self.people]]

    def _place(self, row: int) -> str:
        own = self.people.iloc[row]
        scalar = scalar_name(own["scalar"]) if "scalar" in own else self.scalar
        how = f"is {'higher' if own['z'] > 0 else 'lower'} than expected (mean z = {own['z']:.1f})"
        if own["pattern"] == "focal" and not abs(own["z"]) > 1:
            how = "changes more abruptly than is usual"
        return f"The clearest stretch is {own['tractID']}, nodes {own['first']}–{own['last']}, where {scalar} {how}."


def joined(first: NormativeScores, second: NormativeScores) -> NormativeScores:
    """The scans of both, against one norm."""
    expected = Predictive(*map(np.vstack, zip(first.expected, second.expected, strict=True)))
    scans = pd.concat([first.people, second.people], ignore_index=True)
    return replace(first, people=scans, values=np.vstack([first.values, second.values]), expected=expected)
