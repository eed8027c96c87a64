"""Draw weights and atoms given the labels, and evaluate the mixtures that they make.

A Gaussian is its mean and the lower-triangular ``root`` of its precision, ``root @ root.T``.
"""

import math

import numpy as np
from numpy.random import Generator

from bayesfiber.core.kernel import kernel, lean_inline_kernel, lean_kernel
from bayesfiber.curves.sampler.atoms import MEAN, SIZE, Family
from bayesfiber.posterior.random_choices import accumulate, draw_dirichlet


def draw_weights(counts: np.ndarray, concentration: float, rng: Generator) -> np.ndarray:
    """Weights for each row of counts (..., slots), under a symmetric Dirichlet prior."""
    weights = np.ascontiguousarray(counts + concentration / counts.shape[-1])
    _draw_rows(weights.reshape(-1, counts.shape[-1]), rng)
    return weights


def draw_gaussians(family: Family, atoms: np.ndarray, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
    """A mean (..., features) and root (..., features, features) from the posterior of each atom (..., row)."""
    rows, size = np.ascontiguousarray(atoms).reshape(-1, atoms.shape[-1]), family.features
    mean, root = np.zeros((len(rows), size)), np.zeros((len(rows), size, size))
    _draw_gaussians(family, rows, mean, root, rng)
    return mean.reshape(*atoms.shape[:-1], size), root.reshape(*atoms.shape[:-1], size, size)


def evaluate_mixture(
    points: np.ndarray, weight: np.ndarray, mean: np.ndarray, root: np.ndarray, rng: Generator | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Each point's log density, and its component: a random one given ``rng``, otherwise the most probable."""
    chance = np.zeros(0) if rng is None else rng.random(len(points))
    with np.errstate(divide="ignore"):
        peak = np.log(weight) + np.log(np.diagonal(root, axis1=1, axis2=2) / math.sqrt(2 * math.pi)).sum(axis=1)
    # Features run along the last axis here, so that the loop over points vectorises.
    columns = np.array(points.T, float, order="C")
    return _evaluate(columns, peak, np.array(mean, float, order="C"), np.array(root, float, order="C"), chance)


@lean_kernel
def _draw_rows(weights: np.ndarray, rng: Generator) -> None:
    for row in weights:
        draw_dirichlet(row, row, rng)


@lean_kernel
def _draw_gaussians(family: Family, atoms: np.ndarray, means: np.ndarray, roots: np.ndarray, rng: Generator) -> None:
    for index in range(len(atoms)):
        atom, mean, root = atoms[index], means[index], roots[index]
        first, at = 0, MEAN + family.features
        for size in family.blocks:
            block = root[first : first + size, first : first + size]
            _cholesky(atom[at:], block)
            _times_bartlett(block, family.dof + atom[SIZE], rng)
            first, at = first + size, at + size * size
        for row in range(family.features - 1, -1, -1):
            mean[row] = rng.standard_normal() / math.sqrt(family.mean_weight + atom[SIZE])
            for later in range(row + 1, family.features):
                mean[row] -= root[later, row] * mean[later]
            mean[row] /= root[row, row]
        for row in range(family.features):
            mean[row] += atom[MEAN + row]


@lean_inline_kernel
def _cholesky(flat: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(out)):
        for column in range(row + 1):
            rest = flat[row * len(out) + column]
            for inner in range(column):
                rest -= out[row, inner] * out[column, inner]
            out[row, column] = math.sqrt(rest) if row == column else rest / out[column, column]


@lean_inline_kernel
def _times_bartlett(root: np.ndarray, dof: float, rng: Generator) -> None:
    """Turn the root of a Wishart's scale into the root of a draw from it."""
    for column in range(len(root)):
        diagonal = math.sqrt(2 * rng.standard_gamma((dof - column) / 2))
        for row in range(column, len(root)):
            root[row, column] *= diagonal
        for inner in range(column + 1, len(root)):
            noise = rng.standard_normal()
            for row in range(inner, len(root)):
                root[row, column] += root[row, inner] * noise


@kernel
def _evaluate(
    columns: np.ndarray, peak: np.ndarray, mean: np.ndarray, root: np.ndarray, chance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    points, batch = columns.shape[1], 256
    density, label = np.empty(points), np.empty(points, np.int64)
    terms, whitened, sums = np.empty((len(peak), batch)), np.empty(batch), np.empty(len(peak))
    for start in range(0, points, batch):
        count = min(batch, points - start)
        for component in range(len(peak)):
            _log_terms(
                columns, start, peak[component], mean[component], root[component], whitened[:count], terms[component]
            )
        for point in range(count):
            best = 0
            for component in range(len(peak)):
                sums[component] = terms[component, point]
                best = component if sums[component] > sums[best] else best
            density[start + point] = accumulate(sums) + math.log(sums[-1])
            label[start + point] = np.searchsorted(sums, chance[start + point] * sums[-1]) if len(chance) else best
    return density, label


@lean_inline_kernel
def _log_terms(
    columns: np.ndarray, start: int, peak: float, mean: np.ndarray, root: np.ndarray, work: np.ndarray, out: np.ndarray
) -> None:
    for point in range(len(work)):
        out[point] = peak
    for axis in range(len(mean)):
        work[:] = 0.0
        for feature in range(axis, len(mean)):
            factor, centre, values = root[feature, axis], mean[feature], columns[feature, start:]
            if factor != 0:
                for point in range(len(work)):
                    work[point] += factor * (values[point] - centre)
        for point in range(len(work)):
            out[point] -= work[point] * work[point] / 2
