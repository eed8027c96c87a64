"""What a study asks of compared scans: are one person's scans alike, and do groups differ?"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesfiber.core.errors import InputError, check_at_least
from bayesfiber.core.notes import note, note_dropped
from bayesfiber.curves.fitting.nested_fit import NestedFit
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
    """A permutation test of whether groups of scans differ in their distributions of fibers.

    ``explained`` is the share of the distances' total that lies between groups, and ``null`` its permuted values.
    """

    p_value: float
    explained: float
    null: np.ndarray
    members: Mapping[str, list[str]]
    paired: bool


def recover_subjects(fit: NestedFit, subjects: Mapping[str, str]) -> SubjectRecovery:
    """Compare a fit with the subject of each scan, by scan name."""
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

    The model never saw the groups, so permuting them is exact. A subject's scans move together. If some subjects have
    scans in several groups, those subjects are tested alone, and their groups are permuted within each.
    """
    check_at_least(1, permutations=permutations)
    distances = fit.distances
    named = [scan for scan in distances.index if scan in groups]
    scans = pd.DataFrame(
        [(scan, groups[scan], subjects[scan] if subjects else scan) for scan in named if distances.at[scan, scan] == 0],
        columns=["scan", "group", "subject"],
    )
    note_dropped("the group test", "scans without streamlines", len(named) - len(scans))
    crossed = scans.groupby("subject")["group"].transform("nunique") > 1
    if paired := bool(crossed.any()):
        note("Some subjects have scans in several groups, so groups were compared within subjects.")
        note_dropped("the group test", "scans of subjects who are in one group only", int((~crossed).sum()))
        scans = scans[crossed]
    check_groups(scans["group"].tolist(), scans["subject"].tolist(), "The group test")
    units = scans.groupby(["subject", "group"], sort=True)
    averaging = np.eye(units.ngroups)[units.ngroup()] / units.size().to_numpy()
    between_units = averaging.T @ distances.loc[scans["scan"], scans["scan"]].to_numpy() @ averaging
    subject, group = units.size().index.codes
    blocks = subject if paired else np.zeros_like(subject)
    order = np.argsort(blocks + np.random.default_rng(seed).random((permutations, len(group))), axis=1)
    explained = _explained(between_units, np.vstack([group, group[order]]))
    p_value = float((explained >= explained[0] - 1e-12).mean())
    members = {str(name): rows["scan"].tolist() for name, rows in scans.groupby("group")}
    return GroupTest(p_value, float(explained[0]), explained[1:], members, paired)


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


def group_contrast(fit: NestedFit, first: list[str], second: list[str], rows: np.ndarray) -> np.ndarray:
    """At some fitted fibers, the second group's share of the two groups' densities; one half where they agree."""
    points = fit.points[rows]
    gap = fit.predictive(second).log_density(points) - fit.predictive(first).log_density(points)
    return (1 + np.tanh(gap / 2)) / 2


def _explained(distances: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """For each row of labels. Energy distances are squared Euclidean ones, so this is an analysis of variance."""
    own = np.diag(distances)
    squared = distances - (own[:, None] + own) / 2
    within = np.zeros(len(labels))
    for group in np.unique(labels[0]):
        inside = (labels == group).astype(float)
        within += ((inside @ squared) * inside).sum(axis=1) / inside.sum(axis=1)
    return 1 - within / max(squared.sum() / len(squared), 1e-300)
