"""Test a term on all scores at once, by a wild bootstrap over people.

The statistic divides the term's squared effect by its sandwich variance, and the bootstrap turns the sign of each
person's residuals, or each family's. Neither needs people to be equally variable, or scans equally large.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.linalg import qr

from bayesfiber.core.parallel import blocks
from bayesfiber.curves.regression.scores import Scores

# Added to each variance, as a multiple of their mean: the least variable axes are mostly noise.
RIDGE = 1.0
# The scores of mix are few and noisy, so together they weigh half as much as those of shape.
MIX_WEIGHT = 0.5


class TermTest(NamedTuple):
    """``explained`` is the statistic, as a share of the weighted variation, and ``null`` its resampled values."""

    p_value: float
    explained: float
    null: np.ndarray


def bootstrap_term(
    scores: Scores,
    matrix: np.ndarray,
    tested: np.ndarray,
    person: np.ndarray,
    family: np.ndarray,
    resamples: int,
    rng: Generator,
) -> TermTest:
    """Of the columns ``tested`` of a design matrix. ``person`` and ``family`` number each scan's from 0, in order."""
    starts = np.unique(family, return_index=True)[1]
    others = np.delete(matrix, tested, axis=1)
    residuals = least_squares_residuals(others, scores.values)
    metric = _metric(residuals, scores.is_shape)
    noise = np.trace(metric.T @ scores.spread @ metric) / scores.fibers
    whiten = _whitener(residuals @ metric, noise, person, matrix)
    values, basis = whiten(residuals), np.linalg.qr(whiten(np.hstack([others, matrix[:, tested]]))).Q
    nuisance, contrast = basis[:, : others.shape[1]], basis[:, others.shape[1] :]
    influence = contrast / np.sqrt(np.maximum(1 - (basis**2).sum(axis=1, keepdims=True), 1e-6))
    mirror = _mirror(nuisance)
    values -= nuisance @ (nuisance.T @ values)
    # Axes from the very rows whose signs are turned are the same for every resample; others would favour the data.
    values = values @ _metric(values, scores.is_shape)
    free = values - 2 * mirror @ (mirror.T @ values)

    def statistic(signs: np.ndarray) -> np.ndarray:
        drawn = (signs[family][..., None] * free[:, None]).reshape(len(free), -1)
        drawn -= 2 * mirror @ (mirror.T @ drawn)
        effect = contrast.T @ drawn
        drawn -= contrast @ effect
        if len(starts) == len(person):
            variance = (influence**2).sum(axis=1) @ drawn**2
        else:
            variance = sum((np.add.reduceat(one[:, None] * drawn, starts) ** 2).sum(axis=0) for one in influence.T)
        squares, variance = (each.reshape(signs.shape[1], -1).sum(axis=1) for each in ((effect**2).sum(0), variance))
        return squares / (squares + variance * max(len(starts) - matrix.shape[1], 1) / len(tested) + 1e-300)

    signs = np.hstack(
        [np.ones((len(starts), 1), np.int8), rng.choice(np.array([-1, 1], np.int8), (len(starts), resamples))]
    )
    found = np.concatenate([statistic(signs[:, part]) for part in blocks(resamples + 1, 1 + 2**16 // free.size)])
    return TermTest(float((found >= found[0] - 1e-10).mean()), float(found[0]), found[1:])


def least_squares_residuals(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    """What the columns of ``matrix`` leave of each column of ``values``."""
    basis = np.linalg.qr(matrix).Q
    return values - basis @ (basis.T @ values)


def _metric(residuals: np.ndarray, is_shape: np.ndarray) -> np.ndarray:
    """Axes (scores, axes) on which small modes weigh nearly as much as large ones."""
    variances = (residuals**2).mean(axis=0)
    scale = np.where(is_shape, variances[is_shape].sum(), variances[~is_shape].sum() / MIX_WEIGHT) + 1e-12
    _, singular, axes = np.linalg.svd(residuals / np.sqrt(scale), full_matrices=False)
    kept = singular**2 >= 1e-4 * singular[0] ** 2
    return (
        axes[kept].T
        / np.sqrt(scale)[:, None]
        / np.sqrt(singular[kept] ** 2 + RIDGE * (singular**2).sum() / len(singular) + 1e-300)
    )


def _whitener(
    values: np.ndarray, noise: np.ndarray, person: np.ndarray, matrix: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Makes rows about independent and equally variable, under rough variances of people, scans and samples."""
    residuals, visits = least_squares_residuals(matrix, values), np.bincount(person)
    starts = np.unique(person, return_index=True)[1]
    total = (residuals**2).sum() / max(len(person) - matrix.shape[1], 1) + 1e-300
    within = residuals - (np.add.reduceat(residuals, starts) / visits[:, None])[person]
    of_scans = max((within**2).sum() / max(len(person) - len(starts), 1) - noise.mean(), 0.02 * total)
    of_people = max(total - of_scans - noise.mean(), 0.1 * total)
    root = ((of_scans + noise) ** -0.5)[:, None]
    precision = np.add.reduceat(root**2, starts)
    shrunk = (1 - (1 + of_people * precision) ** -0.5) / precision
    return lambda rows: root * (rows - (shrunk * np.add.reduceat(root**2 * rows, starts))[person])


def _mirror(nuisance: np.ndarray) -> np.ndarray:
    """The normals of a reflection that takes residuals to as many uncorrelated ones, each near its own (Theil 1965).

    Plain residuals are correlated. Over many scores that adds up, and their bootstrap would reject too rarely.
    """
    dropped = qr(nuisance.T.round(6), mode="r", pivoting=True)[1][: nuisance.shape[1]]
    left, _, right = np.linalg.svd(nuisance[dropped])
    normals = nuisance @ right.T
    normals[dropped] += left
    return normals / np.linalg.norm(normals, axis=0)
