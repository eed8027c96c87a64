"""The statistic at every node under Freedman–Lane permutations, with values missing.

Permuting the null model's residuals is the same as permuting the design against them. Done that way round, a gap
stays with its scan, all nodes share one matrix product, and only the design's cross-products differ between
patterns of gaps.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesfiber.core.kernel import inline_kernel, kernel
from bayesfiber.core.tractogram import offsets_from_sizes
from bayesfiber.studies.node_regression import NodeRegression, basis_beyond, missing_patterns

_SINGULAR = 1e-9


class Gaps(NamedTuple):
    """Pattern ``i`` lacks ``rows[row_offsets[i]:row_offsets[i + 1]]``, and holds for a like slice of ``nodes``.

    Beside the last missing row of each block, ``closing`` is 1 / (rows left in the block), or 0 if none is; it is -1
    beside the others.
    """

    rows: np.ndarray
    closing: np.ndarray
    row_offsets: np.ndarray
    nodes: np.ndarray
    node_offsets: np.ndarray


class PermutedModel:
    """A linear model at every node, ready to be refitted under permutations within blocks."""

    def __init__(
        self, values: np.ndarray, nuisance: np.ndarray, tested: np.ndarray, block: np.ndarray, fit: NodeRegression
    ) -> None:
        others = basis_beyond(nuisance, block)
        own = basis_beyond(tested, block, others)
        self._basis = np.hstack([others, own * np.where(own.T @ tested[:, 0] < 0, -1, 1)])
        self._tested = tested.shape[1]
        sizes = np.linalg.norm(fit.null_residuals, axis=0)
        self._residuals = fit.null_residuals / np.where(sizes > 0, sizes, 1)
        self._freedom = fit.freedom / self._tested
        self._gaps = _gaps(values, block)

    @property
    def columns(self) -> int:
        """How many columns are permuted."""
        return self._basis.shape[1]

    def statistics(self, orders: np.ndarray) -> np.ndarray:
        """t, or the root of F, as (orders, nodes), where row ``i`` gets the design of row ``order[i]``."""
        designs = self._basis[orders]
        scores = designs.transpose(0, 2, 1).reshape(-1, orders.shape[1]) @ self._residuals
        scores = scores.reshape(len(orders), self.columns, -1)
        return _statistics(scores, designs, self._gaps, self._freedom, self._tested)


def draw_orders(block: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Random orders (count, rows) that keep each row in its block."""
    return np.argsort(block + rng.random((count, len(block))), axis=1)


def _gaps(values: np.ndarray, block: np.ndarray) -> Gaps:
    patterns, members = missing_patterns(values)
    pattern, rows = np.nonzero(~patterns)
    left = np.array([np.bincount(block, present) for present in patterns])[pattern, block[rows]]
    last = np.diff(pattern * len(block) + block[rows], append=-1) != 0
    closing = np.where(last, np.where(left > 0, 1 / np.maximum(left, 1), 0), -1.0)
    node_offsets = offsets_from_sizes(np.array([len(nodes) for nodes in members]))
    row_offsets = offsets_from_sizes((~patterns).sum(axis=1))
    return Gaps(np.ascontiguousarray(rows), closing, row_offsets, np.concatenate(members), node_offsets)


@kernel
def _statistics(scores: np.ndarray, designs: np.ndarray, gaps: Gaps, freedom: np.ndarray, tested: int) -> np.ndarray:
    orders, columns, nodes = scores.shape
    statistics = np.empty((orders, nodes))
    factor, solved = np.empty((columns, columns)), np.empty(columns)
    for order in range(orders):
        design = designs[order]
        for pattern in range(len(gaps.row_offsets) - 1):
            _cross_products(design, gaps, pattern, factor, solved)
            _factorise(factor)
            for member in range(gaps.node_offsets[pattern], gaps.node_offsets[pattern + 1]):
                node = gaps.nodes[member]
                unexplained, own = 1.0, 0.0
                for column in range(columns):
                    score = scores[order, column, node]
                    for earlier in range(column):
                        score -= factor[column, earlier] * solved[earlier]
                    solved[column] = score * factor[column, column]
                    unexplained -= solved[column] ** 2
                    own += solved[column] ** 2 if column >= columns - tested else 0.0
                size = math.sqrt(own * freedom[node] / max(unexplained, 1e-15))
                statistics[order, node] = math.copysign(size, solved[-1]) if tested == 1 else size
    return statistics


@inline_kernel
def _cross_products(design: np.ndarray, gaps: Gaps, pattern: int, out: np.ndarray, lost: np.ndarray) -> None:
    """The lower triangle for the rows present, centred anew in each block. With no gaps it is the identity."""
    for column in range(len(out)):
        lost[column] = 0.0
        for other in range(column + 1):
            out[column, other] = column == other
    for gap in range(gaps.row_offsets[pattern], gaps.row_offsets[pattern + 1]):
        row, closing = gaps.rows[gap], gaps.closing[gap]
        for column in range(len(out)):
            lost[column] += design[row, column]
            for other in range(column + 1):
                out[column, other] -= design[row, column] * design[row, other]
                out[column, other] -= max(closing, 0.0) * lost[column] * lost[other]
        if closing >= 0:
            for column in range(len(out)):
                lost[column] = 0.0


@inline_kernel
def _factorise(matrix: np.ndarray) -> None:
    """Cholesky's factor in place, with reciprocals on the diagonal; a redundant column gets 0, and so drops out."""
    for column in range(len(matrix)):
        for other in range(column + 1):
            rest = matrix[column, other]
            for earlier in range(other):
                rest -= matrix[column, earlier] * matrix[other, earlier]
            if other < column:
                matrix[column, other] = rest * matrix[other, other]
            else:
                matrix[column, column] = 1 / math.sqrt(rest) if rest > _SINGULAR else 0.0
