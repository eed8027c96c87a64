"""Gaussian atoms with their normal-inverse-Wishart prior integrated out.

An atom is one row of a table, so that copying it is cheap. The row holds how many points it has, the log determinant
of its posterior scatter, its posterior mean, and the inverse of that scatter, block after block.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from bayesfiber.core.kernel import lean_inline_kernel, lean_kernel

SIZE, LOG_DET, MEAN = 0, 1, 2


class Family(NamedTuple):
    """The prior that all atoms share. Its mean is zero, and features in different blocks are independent."""

    blocks: np.ndarray  # the size of each block
    features: int
    mean_weight: float
    dof: float
    scatter: float
    empty: np.ndarray  # the row of an atom without points
    log_constant: np.ndarray  # by size: the part of the log marginal density that the points' values leave alone


def make_family(blocks: Sequence[int], mean_weight: float, dof: float, scatter: float, points: int) -> Family:
    """The family for at most ``points`` points an atom."""
    features, size = sum(blocks), np.arange(points + 2)
    inverse = [np.eye(block).ravel() / scatter for block in blocks]
    empty = np.concatenate([[0, features * math.log(scatter)], np.zeros(features), *inverse])
    rank = np.concatenate([np.arange(block) for block in blocks])
    constant = (gammaln((dof + size[:, None] - rank) / 2) - gammaln((dof - rank) / 2)).sum(axis=1)
    constant += features / 2 * (np.log(mean_weight / (mean_weight + size)) - size * math.log(math.pi))
    constant += dof / 2 * empty[LOG_DET]
    return Family(np.array(blocks), features, float(mean_weight), float(dof), float(scatter), empty, constant)


@lean_inline_kernel
def copy_row(source: np.ndarray, target: np.ndarray) -> None:
    """Copy without the test for overlap that slice assignment makes, which would allocate."""
    for position in range(len(source)):
        target[position] = source[position]


@lean_inline_kernel
def log_marginal(family: Family, atom: np.ndarray) -> float:
    """The joint density of an atom's points."""
    return family.log_constant[int(atom[SIZE])] - (family.dof + atom[SIZE]) / 2 * atom[LOG_DET]


@lean_inline_kernel
def log_predictive(family: Family, atom: np.ndarray, point: np.ndarray) -> float:
    """The density of one more point: a Student t in each block."""
    size, weight = int(atom[SIZE]), family.mean_weight + atom[SIZE]
    growth = _determinant_ratio(family, atom, point, weight / (weight + 1))
    step = family.log_constant[size + 1] - family.log_constant[size]
    return step - (atom[LOG_DET] + (family.dof + size + 1) * math.log(growth)) / 2


@lean_inline_kernel
def log_held_out(family: Family, atom: np.ndarray, point: np.ndarray) -> float:
    """The density of one of the atom's own points given the others, without taking it out."""
    size, weight = int(atom[SIZE]), family.mean_weight + atom[SIZE]
    shrinkage = _determinant_ratio(family, atom, point, -weight / (weight - 1))
    step = family.log_constant[size] - family.log_constant[size - 1]
    return step - (atom[LOG_DET] - (family.dof + size - 1) * math.log(shrinkage)) / 2


@lean_kernel
def update(family: Family, atom: np.ndarray, point: np.ndarray, sign: int, work: np.ndarray) -> None:
    """Add (+1) or remove (-1) a point, by the Sherman–Morrison formula. ``work`` holds one value a feature."""
    if atom[SIZE] + sign == 0:
        copy_row(family.empty, atom)
        return
    weight = family.mean_weight + atom[SIZE]
    pull, ratio = sign * weight / (weight + sign), 1.0
    first, at = 0, MEAN + family.features
    for size in family.blocks:
        if size == 3:
            ratio *= _update_triple(atom, point, first, at, pull)
        else:
            ratio *= _update_block(atom, point, first, at, pull, work[:size])
        first, at = first + size, at + size * size
    step = sign / (weight + sign)
    for feature in range(family.features):
        atom[MEAN + feature] += step * (point[feature] - atom[MEAN + feature])
    atom[SIZE] += sign
    atom[LOG_DET] += math.log(ratio)


@lean_kernel
def combine(family: Family, left: np.ndarray, right: np.ndarray, out: np.ndarray, work: np.ndarray) -> None:
    """The atom of both atoms' points, without visiting them. ``work`` is a spare row."""
    copy_row(left, out)
    copy_row(right, work)
    left_weight, right_weight = family.mean_weight + left[SIZE], family.mean_weight + right[SIZE]
    weight = left_weight + right[SIZE]
    out[SIZE], out[LOG_DET] = left[SIZE] + right[SIZE], 0.0
    for at in range(MEAN, MEAN + family.features):
        out[at] = (left_weight * left[at] + right_weight * right[at]) / weight
    first, at = MEAN, MEAN + family.features
    for size in family.blocks:
        _invert(out, at, size)
        _invert(work, at, size)
        for row in range(first, first + size):
            for column in range(first, first + size):
                cell = at + (row - first) * size + column - first
                out[cell] += work[cell] - (row == column) * family.scatter - weight * out[row] * out[column]
                out[cell] += left_weight * left[row] * left[column] + right_weight * right[row] * right[column]
        out[LOG_DET] += math.log(_invert(out, at, size))
        first, at = first + size, at + size * size


@lean_kernel
def _invert(atom: np.ndarray, at: int, size: int) -> float:
    """Invert a positive-definite block in place, by Gauss–Jordan elimination; gives its determinant."""
    determinant = 1.0
    for pivot in range(size):
        lead = at + pivot * size
        determinant *= atom[lead + pivot]
        scale, atom[lead + pivot] = 1 / atom[lead + pivot], 1.0
        for column in range(size):
            atom[np.uint64(lead + column)] *= scale
        for row in range(size):
            if row != pivot:
                other = at + row * size
                factor, atom[other + pivot] = atom[other + pivot], 0.0
                for column in range(size):
                    atom[np.uint64(other + column)] -= factor * _get(atom, lead + column)
    return determinant


@lean_inline_kernel
def _determinant_ratio(family: Family, atom: np.ndarray, point: np.ndarray, pull: float) -> float:
    """The factor by which the scatter's determinant changes when it gains ``pull`` times the point's own."""
    ratio, first, at = 1.0, 0, MEAN + family.features
    for size in family.blocks:
        if size == 3:
            x, y, z = _offsets(atom, point, first)
            u, v, w = _times_inverse(atom, at, x, y, z)
            distance = x * u + y * v + z * w
        else:
            distance = 0.0
            for row in range(size):
                distance += (point[first + row] - atom[MEAN + first + row]) * _row_product(
                    atom, point, first, at + row * size, size
                )
        ratio *= 1 + pull * distance
        first, at = first + size, at + size * size
    return ratio


@lean_inline_kernel
def _row_product(atom: np.ndarray, point: np.ndarray, first: int, at: int, size: int) -> float:
    total = 0.0
    for column in range(size):
        total += atom[at + column] * (point[first + column] - atom[MEAN + first + column])
    return total


@lean_inline_kernel
def _update_block(atom: np.ndarray, point: np.ndarray, first: int, at: int, pull: float, work: np.ndarray) -> float:
    size, ratio = len(work), 1.0
    for row in range(size):
        work[row] = _row_product(atom, point, first, at + row * size, size)
        ratio += pull * work[row] * (point[first + row] - atom[MEAN + first + row])
    for row in range(size):
        for column in range(size):
            atom[at + row * size + column] -= pull / ratio * (work[row] * work[column])
    return ratio


# Nearly every block has three features. Written out, with unsigned indices, that case is several times as fast.


@lean_inline_kernel
def _get(values: np.ndarray, position: int) -> float:
    return values[np.uint64(position)]


@lean_inline_kernel
def _offsets(atom: np.ndarray, point: np.ndarray, first: int) -> tuple[float, float, float]:
    return (
        _get(point, first) - _get(atom, MEAN + first),
        _get(point, first + 1) - _get(atom, MEAN + first + 1),
        _get(point, first + 2) - _get(atom, MEAN + first + 2),
    )


@lean_inline_kernel
def _times_inverse(atom: np.ndarray, at: int, x: float, y: float, z: float) -> tuple[float, float, float]:
    xy, xz, yz = _get(atom, at + 1), _get(atom, at + 2), _get(atom, at + 5)
    return (
        _get(atom, at) * x + xy * y + xz * z,
        xy * x + _get(atom, at + 4) * y + yz * z,
        xz * x + yz * y + _get(atom, at + 8) * z,
    )


@lean_inline_kernel
def _update_triple(atom: np.ndarray, point: np.ndarray, first: int, at: int, pull: float) -> float:
    x, y, z = _offsets(atom, point, first)
    product = _times_inverse(atom, at, x, y, z)
    ratio = 1 + pull * (x * product[0] + y * product[1] + z * product[2])
    scale = pull / ratio
    for row in range(3):
        for column in range(3):
            atom[np.uint64(at + 3 * row + column)] -= scale * product[row] * product[column]
    return ratio
