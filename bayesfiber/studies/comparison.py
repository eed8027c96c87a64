"""A study as it is tested: differences between people, or change within them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note, note_dropped
from bayesfiber.core.wording import counted
from bayesfiber.studies.bootstrap import Estimates, Regression, Terms
from bayesfiber.studies.study import Study

Kind = TypeVar("Kind", bound=Study)

MAX_RESAMPLES = 10**6
# Scans of one person correlate by about 0.8, so a change within people tells this many times more than a difference.
_WORTH_OF_CHANGE = 4
BOOTSTRAP_CITATIONS = (
    "Cameron AC, Gelbach JB, Miller DL (2008). Bootstrap-based improvements for inference with clustered errors. "
    "Review of Economics and Statistics 90, 414–427.",
    "Guillaume B, Hua X, Thompson PM, Waldorp L, Nichols TE (2014). Fast and accurate modelling of longitudinal and "
    "repeated measures neuroimaging data. NeuroImage 94, 287–302.",
    "Hall P (1992). On the removal of skewness by transformation. J R Stat Soc B 54, 221–228.",
)


@dataclass(frozen=True, eq=False)
class Comparison(Generic[Kind]):
    """``study`` holds only the scans that are tested, and ``compared`` is "between" or "within" subjects."""

    study: Kind
    compared: str

    @cached_property
    def regression(self) -> Regression:
        """A row for each subject's mean; or for each scan, with an intercept for each subject."""
        study, starts = self.study, self.study.subject_offsets[:-1]
        matrix, within = self.rows(study.design.matrix), self.compared == "within"
        family = study.family if within else study.family[starts]
        return Regression(
            np.delete(matrix, [0, *study.tested], axis=1),
            matrix[:, study.tested],
            starts if within else np.zeros(1, int),
            np.flatnonzero(np.diff(family, prepend=-1)),
        )

    def rows(self, table: np.ndarray) -> np.ndarray:
        """(scans, columns) as the rows of the regression."""
        return table if self.compared == "within" else self.study.by_subject(table)

    def fit(self, values: np.ndarray) -> tuple[Estimates, Terms]:
        """Fit (scans, places)."""
        return self.regression.fit(self.rows(values))

    def adjusted(self, values: np.ndarray) -> np.ndarray:
        """(scans, places) without what the other terms explain; within subjects, without their levels too."""
        study, matrix = self.study, self.study.design.matrix
        own = set(study.design.variables[study.term])
        apart = [study.design.terms[term] for term, used in study.design.variables.items() if not set(used) <= own]
        others, means = np.concatenate([np.zeros(0, int), *apart]), _mean(values)
        if self.compared == "within":
            values, matrix = (table - study.by_subject(table)[study.subject] for table in (values, matrix))
        else:
            values, matrix = values - means, matrix - matrix.mean(axis=0)
        scaled = matrix / np.maximum(np.linalg.norm(study.design.matrix, axis=0), 1e-300)
        slopes = np.linalg.pinv(scaled, rcond=1e-8) @ np.nan_to_num(values)
        return values + means - scaled[:, others] @ slopes[others]

    @property
    def where(self) -> str:
        """For a message that the term cannot be tested."""
        return f" {self.compared} subjects" if self.study.repeated else ""

    @property
    def sentence(self) -> str:
        """Whom the answer speaks of."""
        study = self.study
        people = f"{study.people:,} people" + f" in {study.family[-1] + 1:,} families" * study.related
        scans = f" ({counted(len(study.scans), 'scan')})" * study.repeated
        kind = "change within" if self.compared == "within" else "differences between"
        return f"The test is of {kind} {people}{scans}."

    def methods(self, resamples: int, seed: int) -> str:
        """How the statistic and its null distribution were found."""
        study, unit = self.study, "families" if self.study.related else "subjects"
        rows = ", with an intercept for each subject" if self.compared == "within" else " to each subject’s mean"
        statistic = "t statistic" if len(study.tested) == 1 else "root of the F statistic"
        return (
            f"The model was fitted by least squares{rows * study.repeated}. The {statistic} had a sandwich variance "
            f"over {unit}, adjusted for leverage, and at least half the pooled variance; a t was corrected for skew "
            "(Hall 1992). Its null distribution came "
            f"from {resamples:,} wild bootstrap resamples (seed {seed}), which flip the signs of whole {unit}’ "
            "residuals from the model without the term (Cameron et al. 2008; Guillaume et al. 2014)."
        )


def comparison_of(study: Kind, compare: str | None = None) -> Comparison[Kind]:
    """By default, within subjects if the term changes in all of them, or if its changes tell more than the rest."""
    if compare not in (None, "between", "within"):
        raise InputError(f"Cannot compare {compare!r}. Choose between or within.")
    matrix = study.design.matrix
    changes = study.changes_within(matrix[:, study.tested]).any(axis=1)
    if compare == "within" and not changes.any():
        raise InputError(f"{study.term} does not change within any subject. Compare between subjects.")
    rescanned = np.diff(study.subject_offsets) > 1
    if compare is None and changes.any():
        means = study.by_subject(matrix)
        within, between = (_information(table, study.tested) for table in (matrix - means[study.subject], means))
        enough = rescanned.all() or (_WORTH_OF_CHANGE * within > between and rescanned.mean() >= 0.5)
        compare = "within" if between == 0 or (within > 0 and enough) else "between"
        other = "between" if compare == "within" else "within"
        if within > 0 and between > 0:
            note(f"{study.term} is tested {compare} subjects. --compare {other} asks the other question.")
    if compare != "within":
        return Comparison(study, "between")
    note_dropped(study.name, "subjects with one scan, who show no change", int((~rescanned).sum()))
    return Comparison(study.select(np.flatnonzero(rescanned[study.subject])), "within")


def check_resampling(resamples: int, alpha: float, seed: int) -> None:
    """Refuse settings that no test can run with."""
    if not 0 < alpha < 1:
        raise InputError(f"alpha is {alpha}. Give a value between 0 and 1, such as 0.05.")
    if not 1 <= resamples <= MAX_RESAMPLES or seed < 0:
        raise InputError(f"Give 1 to {MAX_RESAMPLES:,} permutations, and a seed of 0 or more.")
    if 1 / (resamples + 1) > alpha:
        note(f"With {resamples} permutations no p value can reach {alpha:g}. Run more.")


def _information(matrix: np.ndarray, tested: np.ndarray) -> float:
    """The sum of squares that the other columns leave of the tested ones."""
    others, own = np.delete(matrix, tested, axis=1), matrix[:, tested]
    left = float(((own - others @ np.linalg.lstsq(others, own)[0]) ** 2).sum())
    return left if left > 1e-12 * (own**2).sum() else 0.0


def _mean(values: np.ndarray) -> np.ndarray:
    return np.nansum(values, axis=0) / np.maximum(np.isfinite(values).sum(axis=0), 1)
