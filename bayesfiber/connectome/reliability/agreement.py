"""How well repeated scans of one person agree, against scans of different people (Zhang et al. 2018)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial.distance import pdist, squareform

from bayesfiber.core.errors import InputError
from bayesfiber.core.parallel import map_threads

RESAMPLES = 4000
OUTLYING_SCORE = 6.0
_METRICS = {"L2": "euclidean", "L1": "cityblock"}


@dataclass(frozen=True, eq=False)
class Reliability:
    """Test-retest agreement of networks.

    Attributes
    ----------
    table : DataFrame
        For each metric and transform: ``dicc`` with its 95% interval, and ``identified``, the share of repeated
        scans whose nearest other scan is the same person's.
    distances : mapping of (metric, transform) to (scans, scans) array
    subjects : (scans,) int
    """

    table: pd.DataFrame
    distances: dict[tuple[str, str], np.ndarray]
    subjects: np.ndarray


def measure_reliability(
    weights: np.ndarray, subjects: Sequence[str] | np.ndarray, seed: int = 0, jobs: int | None = None
) -> Reliability:
    """The distance-based intraclass correlation of ``weights`` (scans, connections), and subject identification.

    The log transform, log(weight + 1), is left out where a weight is negative.
    """
    codes = pd.factorize(np.asarray(subjects))[0]
    sizes = np.bincount(codes)
    if len(sizes) < 2 or sizes.max() < 2:
        raise InputError(
            f"There are {len(codes)} scans of {len(sizes)} subjects. Reliability needs two or more subjects, and at "
            "least one who was scanned twice."
        )
    if not np.ptp(weights, axis=0).any():
        raise InputError("Every scan has the same network. Check that the paths name different files.")
    copies = np.random.default_rng(seed).multinomial(len(sizes), np.full(len(sizes), 1 / len(sizes)), RESAMPLES)
    versions = {"raw": weights} | ({"log": np.log1p(weights)} if weights.min() >= 0 else {})
    kinds = [(metric, transform) for metric in _METRICS for transform in versions]
    found = map_threads(lambda kind: squareform(pdist(versions[kind[1]], _METRICS[kind[0]])), kinds, jobs)
    rows, distances = [], dict(zip(kinds, found, strict=True))
    for kind, apart in distances.items():
        resampled = dicc(apart, codes, copies)
        resampled = resampled[np.isfinite(resampled)]
        # One repeated subject, or two subjects, leave nothing to resample.
        enough = (sizes > 1).sum() > 1 and len(sizes) > 2 and len(resampled)
        low, high = np.quantile(resampled, _levels((sizes > 1).sum())) if enough else (np.nan, np.nan)
        estimate = dicc(apart, codes, np.ones((1, len(sizes))))[0]
        rows.append((*kind, estimate, low, high, identified(apart, codes)[sizes[codes] > 1].mean()))
    table = pd.DataFrame(rows, columns=["metric", "transform", "dicc", "low", "high", "identified"])
    return Reliability(table, distances, codes)


def dicc(distances: np.ndarray, subjects: np.ndarray, copies: np.ndarray) -> np.ndarray:
    """1 - mean squared distance within subjects / that between them, for each row of ``copies`` (samples, subjects).

    Two copies of one subject do not count as different people, which would bias a resample down.
    """
    member = np.eye(subjects.max() + 1)[subjects]
    sizes = member.sum(axis=0)
    means = []
    for total in (member.T @ distances**2 @ member, np.outer(sizes, sizes) - np.diag(sizes)):
        own = np.diag(total)
        means.append((copies @ own, np.sum((copies @ (total - np.diag(own))) * copies, axis=1)))
    (within, between), (within_pairs, between_pairs) = means
    with np.errstate(divide="ignore", invalid="ignore"):
        return 1 - (within / within_pairs) / (between / between_pairs)


def _levels(subjects: int) -> list[float]:
    """Percentiles that are widened as a t interval is; plain ones cover too seldom with few subjects."""
    tail = stats.norm.cdf(np.sqrt(subjects / (subjects - 1)) * stats.t.ppf(0.025, subjects - 1))
    return [tail, 1 - tail]


def identified(distances: np.ndarray, subjects: np.ndarray) -> np.ndarray:
    """Whether each scan is nearer to one of the same person than to any other; a tie is a miss."""
    same = subjects[:, None] == subjects
    own = np.where(same & ~np.eye(len(same), dtype=bool), distances, np.inf).min(axis=1)
    return own < np.where(same, np.inf, distances).min(axis=1)


def connection_icc(weights: np.ndarray, subjects: np.ndarray) -> pd.DataFrame:
    """The one-way ICC(1,1) of each column with its 95% F interval; NaN where a column is constant."""
    sizes = np.bincount(subjects)
    between_df, within_df = len(sizes) - 1, len(subjects) - len(sizes)
    means = np.eye(len(sizes))[subjects].T @ weights / sizes[:, None]
    between = sizes @ (means - weights.mean(axis=0)) ** 2 / between_df
    within = np.sum((weights - means[subjects]) ** 2, axis=0) / within_df
    typical = (len(subjects) - sizes @ sizes / len(subjects)) / between_df
    varies = np.ptp(weights, axis=0) > 0
    columns = {}
    low, high = stats.f.ppf([0.975, 0.025], between_df, within_df)
    for name, quantile in (("icc", 1.0), ("low", low), ("high", high)):
        scaled = between / quantile
        columns[name] = np.divide(
            scaled - within, scaled + (typical - 1) * within, out=np.full(len(varies), np.nan), where=varies
        )
    return pd.DataFrame(columns)


def outlying_scans(weights: np.ndarray) -> pd.DataFrame:
    """Each scan's ``correlation`` with the median network, its robust ``score``, and whether it is ``outlying``.

    Weights are compared on a log scale, so that a few strong connections do not hide the rest. The score counts
    robust standard deviations below the median, after Fisher's transform.
    """
    sizes = np.abs(weights[weights != 0])
    unit = np.quantile(sizes, 0.05) if len(sizes) else 1.0
    logs = np.sign(weights) * np.log1p(np.abs(weights) / unit)
    typical = np.median(logs, axis=0)
    logs, typical = logs - logs.mean(axis=1, keepdims=True), typical - typical.mean()
    norms = np.linalg.norm(logs, axis=1) * np.linalg.norm(typical)
    correlation = np.divide(logs @ typical, norms, out=np.zeros(len(logs)), where=norms > 0)
    fisher = np.arctanh(np.clip(correlation, -0.999, 0.999))
    # The floor keeps a handful of nearly equal scans from making a small difference look large.
    score = (np.median(fisher) - fisher) / max(stats.median_abs_deviation(fisher, scale="normal"), 0.05)
    return pd.DataFrame({"correlation": correlation, "score": score, "outlying": score > OUTLYING_SCORE})
