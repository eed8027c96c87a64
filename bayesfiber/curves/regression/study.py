"""The scans of a study with their people, design and scores."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note_dropped
from bayesfiber.curves.regression.bootstrap import TermTest, bootstrap_term, least_squares_residuals
from bayesfiber.curves.regression.scores import Scores
from bayesfiber.studies.design import Design, design_matrix
from bayesfiber.studies.relatives import FAMILY, with_families

RESAMPLES = 1999
# Each level of the tested term has its own variance between people, if it has the people to learn one from.
MOST_STRATA, LEAST_A_STRATUM = 6, 3


@dataclass(frozen=True, eq=False)
class Study:
    """Scans in order of ``family`` and ``person``, which count from 0.

    ``matrix`` has the intercept first, and is centred after it. ``terms`` gives each term's columns, and ``stratum``
    each person's position in ``strata``.
    """

    scans: list[str]
    people: list[str]
    person: np.ndarray
    family: np.ndarray
    scores: Scores
    matrix: np.ndarray
    columns: list[str]
    terms: Mapping[str, np.ndarray]
    term: str | None
    references: Mapping[str, str]
    strata: list[str]
    stratum: np.ndarray

    @classmethod
    def of(
        cls,
        curves: Mapping[str, np.ndarray],
        registration: str,
        table: pd.DataFrame | None,
        formula: str | None,
        term: str | None = None,
        source: str = "the table",
    ) -> "Study":
        """From each scan's registered curves, and a table with a ``scan`` column, or with the scans as its index."""
        rows, design = design_of(_rows_of(curves, table, source), formula, term, source)
        person, people = pd.factorize(rows["subject"])
        matrix = design.matrix if design else np.ones((len(rows), 1))
        matrix = matrix - np.append(0, matrix[:, 1:].mean(axis=0))
        between = matrix.shape[1] - np.linalg.matrix_rank(matrix - matrix[np.searchsorted(person, person)])
        if len(people) <= between:
            raise InputError(
                f"{source}: {len(people)} people with streamlines are too few to tell how people vary under this "
                "formula. Add people, or use fewer terms."
            )
        scores = Scores.of([curves[name] for name in rows["scan"]], registration)
        tested = design.find_term(term) if design else None
        levels = design.frame[list(design.variables[tested])] if design and tested else pd.DataFrame(index=person)
        return cls(
            rows["scan"].tolist(),
            people.tolist(),
            person,
            pd.factorize(rows[FAMILY])[0],
            scores.turned(least_squares_residuals(matrix, scores.values)),
            matrix,
            list(design.columns) if design else ["Intercept"],
            design.terms if design else {},
            tested,
            design.references if design else {},
            *_strata(levels, person),
        )

    @property
    def repeated(self) -> bool:
        """Whether anyone has several scans."""
        return len(self.people) < len(self.scans)

    def test(self, term: str, seed: int, resamples: int = RESAMPLES) -> TermTest:
        """Whether a term changes any score, given the other terms."""
        rng = np.random.default_rng([seed, 3])
        return bootstrap_term(self.scores, self.matrix, self.terms[term], self.person, self.family, resamples, rng)

    def contrast(self, term: str) -> np.ndarray:
        """Rows (rows, columns) whose summed squared effects are the term's squared size.

        That is the effect of one unit for one column, and otherwise the mean squared difference between two levels.
        """
        columns = self.terms[term]
        contrast = np.eye(self.matrix.shape[1])[columns]
        if len(columns) > 1:
            levels = np.unique(self.matrix[:, columns].round(9), axis=0)
            contrast = np.linalg.cholesky(2 * np.cov(levels.T)).T @ contrast
        return contrast


def design_of(
    rows: pd.DataFrame, formula: str | None, term: str | None, source: str
) -> tuple[pd.DataFrame, Design | None]:
    """The rows that have every variable, in order of family and subject, and their design if there are terms."""
    left, _, terms = (formula or "").rpartition("~")
    if left.strip():
        raise InputError(f"The response of {formula!r} is the whole bundle. Write it as '~ {terms.strip()}'.")
    subject = (rows["subject"].astype(object).fillna(rows["scan"]) if "subject" in rows else rows["scan"]).astype(str)
    rows, terms = with_families(rows.assign(subject=subject, subjectID=subject), terms, None, source)
    rows = rows if FAMILY in rows else rows.assign(**{FAMILY: subject})
    rows = rows.sort_values([FAMILY, "subject", "scan"]).set_index("scan", drop=False).rename_axis(None)
    if terms.strip() in ("", "1"):
        return rows, None
    design = design_matrix(terms, rows, source=source, tested=lambda coded: coded.find_term(term))
    design.find_term(term)
    return rows[design.used], design


def _rows_of(curves: Mapping[str, np.ndarray], table: pd.DataFrame | None, source: str) -> pd.DataFrame:
    if table is None:
        table = pd.DataFrame({"scan": list(curves)})
    rows = table.reset_index(drop=True) if "scan" in table else table.rename_axis("scan").reset_index()
    rows = rows.assign(scan=rows["scan"].astype(str))
    if len(strangers := rows["scan"][~rows["scan"].isin(list(curves)) | rows["scan"].duplicated()]):
        raise InputError(
            f"{source}: {strangers.iloc[0]!r} is no scan, or is listed twice. Give each scan one row, and name it in "
            "the column scan."
        )
    filled = np.array([len(curves[name]) > 0 for name in rows["scan"]], bool)
    note_dropped("the population model", "scans without a row", len(curves) - len(rows))
    note_dropped("the population model", "scans without streamlines", int((~filled).sum()))
    return rows[filled]


def _strata(levels: pd.DataFrame, person: np.ndarray) -> tuple[list[str], np.ndarray]:
    if levels.shape[1] == 1:
        code, names = pd.factorize(levels.iloc[:, 0].astype(str), sort=True)
        stratum = code[np.unique(person, return_index=True)[1]]
        enough = len(names) <= MOST_STRATA and np.bincount(stratum).min() >= LEAST_A_STRATUM
        if enough and (stratum[person] == code).all():
            return names.tolist(), stratum
    return ["all"], np.zeros(person.max() + 1, int)
