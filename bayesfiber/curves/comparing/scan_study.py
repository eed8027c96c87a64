"""What a study asks of compared scans: are one person's scans alike, and do groups differ?"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesfiber.core.errors import InputError, check_at_least
from bayesfiber.curves.fitting.nested_fit import NestedFit
from bayesfiber.curves.regression.study import Study
from bayesfiber.posterior.partition import rand_indices


@dataclass(frozen=True)
class SubjectRecovery:
    """How well clusters and distances find the same person again.

    ``nearest_is_same`` is the share of scans, among those whose subject has another, whose nearest neighbour is one.
    """

    rand: float
    adjusted_rand: float
    nearest_is_same: float


@dataclass(frozen=True, eq=False)
class GroupTest:
    """A test of whether groups of scans differ in their bundle's shape or mix.

    ``explained`` is the test's statistic, as a share of the weighted variation, and ``null`` its resampled values.
    ``paired`` says that some subjects have scans in several groups.
    """

    p_value: float
    explained: float
    null: np.ndarray
    members: Mapping[str, list[str]]
    paired: bool


def recover_subjects(fit: NestedFit, subjects: Mapping[str, str]) -> SubjectRecovery:
    """Compare a fit with the subject of each scan, by scan name.

    Returns
    -------
    SubjectRecovery

    Examples
    --------
    >>> bf.recover_subjects(fit, {"a1": "a", "a2": "a", "b1": "b", "b2": "b"}).nearest_is_same
    """
    labels = fit.labels
    subject = np.array([subjects[scan] for scan in labels["scan"]])
    distances = np.where(np.eye(len(subject), dtype=bool) | fit.distances.isna(), np.inf, fit.distances)
    same = subject[:, None] == subject
    findable = (same & np.isfinite(distances)).any(axis=1)
    hits = same[np.arange(len(subject)), distances.argmin(axis=1)][findable]
    return SubjectRecovery(
        *rand_indices(labels["cluster"].to_numpy(), subject), float(hits.mean()) if len(hits) else np.nan
    )


def compare_groups(
    fit: NestedFit,
    groups: Mapping[str, str],
    subjects: Mapping[str, str] | None = None,
    *,
    permutations: int = 9999,
    seed: int = 0,
) -> GroupTest:
    """Test the groups that ``groups`` gives for each scan name; scans that it leaves out take no part.

    This is the test of ``PopulationModel("~ group")``, which also takes covariates and gives the size of the effect.
    It resamples whole subjects ``permutations`` times, and groups need not be equally variable.

    Returns
    -------
    GroupTest

    Examples
    --------
    >>> bf.compare_groups(fit, {"sub_1": "a", "sub_2": "a", "sub_3": "b", "sub_4": "b"}).p_value
    """
    check_at_least(1, permutations=permutations)
    curves = {scan: fibers for scan, fibers in fit.curves.items() if scan in groups}
    rows = [(scan, str(groups[scan]), str(subjects[scan]) if subjects else scan) for scan in curves]
    table = pd.DataFrame(rows, columns=["scan", "group", "subject"]).astype({"group": "category"})
    filled = table[[len(fibers) > 0 for fibers in curves.values()]] if curves else table
    check_groups(filled["group"].tolist(), filled["subject"].tolist(), "The group test")
    test = Study.of(curves, fit.registration.method, table, "group").test("group", seed, permutations)
    members = {str(name): rows["scan"].tolist() for name, rows in filled.groupby("group", observed=True)}
    return GroupTest(*test, members, bool(filled.groupby("subject")["group"].nunique().max() > 1))


def check_groups(groups: list[str], subjects: list[str], source: str) -> None:
    """Refuse fewer than two groups, or a group of one subject."""
    sizes = pd.Series(subjects, dtype=object).groupby(pd.Series(groups, dtype=object)).nunique()
    if len(sizes) < 2:
        raise InputError(
            f"{source} needs two groups, and has {list(sizes.index)}. Add another, or leave the groups out."
        )
    if sizes.min() < 2:
        raise InputError(f"{source}: the group {sizes.idxmin()!r} has one subject. Add more, or leave that group out.")


def trait_extremes(trait: Mapping[str, float], size: int | None = None) -> dict[str, str]:
    """The groups "low" and "high": ``size`` subjects at each end of a trait, by default a third each.

    Subjects who tie with a cut join their end, unless that would put them in both.
    """
    values = pd.Series(trait, dtype=float).dropna().sort_values()
    size = size or len(values) // 3
    if not 2 <= size <= len(values) // 2:
        raise InputError(f"Cannot take {size} subjects from each end of {len(values)} with the trait. Take 2 to half.")
    low, high = values <= values.iloc[size - 1], values >= values.iloc[-size]
    return dict.fromkeys(values.index[low & ~high], "low") | dict.fromkeys(values.index[high & ~low], "high")
