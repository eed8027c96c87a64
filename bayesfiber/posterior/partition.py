"""Label-free summaries of sampled partitions. Draws are integer labels from 0, of shape (draws, items)."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import xlogy

from bayesfiber.core.subsets import spread


def point_partition(draws: np.ndarray, candidates: int = 30, judges: int = 100) -> np.ndarray:
    """The partition of least expected variation of information (Wade and Ghahramani 2018), largest cluster first.

    The search starts from the best of some draws, then tries giving each item its most probable cluster and
    joining pairs of clusters. It builds nothing of size items × items.
    """
    # Items that share a label in every judging draw stay together, so each such set is scored once.
    panel, first, inverse, copies = np.unique(
        spread(draws, judges), axis=1, return_index=True, return_inverse=True, return_counts=True
    )
    panel = panel.astype(np.int64)

    def loss(labels: np.ndarray) -> float:
        return _expected_vi(labels, panel, copies)

    best = min(map(by_size, np.unique(spread(panel, candidates), axis=0)), key=loss)
    while True:
        shares = membership(match_to(best, spread(draws, judges)[:, first], copies), best.max() + 1)
        rival = min([shares.argmax(axis=1), *_joins(best, panel)], key=loss)
        if loss(rival) >= loss(best) - 1e-9:
            return by_size(best[inverse.ravel()])
        best = by_size(rival)


def match_to(reference: np.ndarray, draws: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Each draw under the reference's labels, matched one to one by overlap; -1 where a cluster has no match."""
    return np.stack([matching(reference, labels, weights=weights)[labels] for labels in draws])


def matching(
    reference: np.ndarray, labels: np.ndarray, slots: int | None = None, weights: np.ndarray | None = None
) -> np.ndarray:
    """For each of the ``slots`` labels, the reference cluster that it is matched to, or -1."""
    table = overlap(labels, reference, weights)
    rows, columns = linear_sum_assignment(table, maximize=True)
    shared = table[rows, columns] > 0
    matched = np.full(slots or len(table), -1, np.int32)
    matched[rows[shared]] = columns[shared]
    return matched


def relabelling(reference: np.ndarray, labels: np.ndarray, slots: int) -> np.ndarray:
    """A permutation that gives each slot its new number (ECR: Papastamoulis and Iliopoulos 2010).

    Slots that match no reference cluster take the numbers left over, occupied ones first.
    """
    renumbered = matching(reference, labels, slots)
    unmatched = np.flatnonzero(renumbered < 0)
    unmatched = unmatched[np.argsort(-np.bincount(labels, minlength=slots)[unmatched], kind="stable")]
    spare = np.setdiff1d(np.arange(slots), renumbered)
    renumbered[unmatched] = spare[np.argsort(spare <= reference.max(), kind="stable")]
    return renumbered


def membership(matched: np.ndarray, clusters: int) -> np.ndarray:
    """The share of matched draws that put each item in each cluster, (items, clusters)."""
    return np.stack([(matched == cluster).mean(axis=0) for cluster in range(clusters)], axis=1)


def item_probabilities(reference: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """The share of draws that put each item in the cluster matched to its reported one."""
    return (match_to(reference, draws) == reference).mean(axis=0)


def coclustering(draws: np.ndarray) -> np.ndarray:
    """The share of draws in which each two items share a cluster. Square, so only for few items."""
    return np.stack([(draws == draws[:, [item]]).mean(axis=0) for item in range(draws.shape[1])])


def cluster_counts(draws: np.ndarray) -> np.ndarray:
    """The number of clusters in each draw; items are the last axis."""
    return (np.diff(np.sort(draws, axis=-1), axis=-1) != 0).sum(axis=-1) + 1


def rand_indices(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    """The Rand index of two labellings, and its adjusted form (Hubert and Arabie 1985)."""
    table = overlap(np.unique(first, return_inverse=True)[1], np.unique(second, return_inverse=True)[1])
    both, rows, columns, total = (
        float((sizes * (sizes - 1) / 2).sum()) for sizes in (table, table.sum(1), table.sum(0), table.sum())
    )
    if both == rows == columns:
        return 1.0, 1.0
    chance = rows * columns / total
    return 1 - (rows + columns - 2 * both) / total, (both - chance) / ((rows + columns) / 2 - chance)


def by_size(labels: np.ndarray) -> np.ndarray:
    """The same partition numbered from 0, largest cluster first; ties go by first item."""
    _, first, inverse, sizes = np.unique(labels, return_index=True, return_inverse=True, return_counts=True)
    return np.argsort(np.lexsort((first, -sizes)))[inverse]


def overlap(first: np.ndarray, second: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """The contingency table of two labellings."""
    rows, columns = int(first.max()) + 1, int(second.max()) + 1
    return np.bincount(first.astype(np.int64) * columns + second, weights, rows * columns).reshape(rows, columns)


def _expected_vi(labels: np.ndarray, panel: np.ndarray, copies: np.ndarray) -> float:
    """Up to terms that do not depend on ``labels``."""
    cells = (np.arange(len(panel))[:, None] * (panel.max() + 1) + panel) * (labels.max() + 1) + labels
    joint = np.bincount(cells.ravel(), np.tile(copies, len(panel)))
    joint, sizes = joint[joint > 0], np.bincount(labels, copies)
    return float(xlogy(sizes, sizes).sum() - 2 * xlogy(joint, joint).sum() / len(panel))


def _joins(labels: np.ndarray, panel: np.ndarray, limit: int = 5) -> list[np.ndarray]:
    """The partition with two clusters joined, for the pairs that the draws join most often."""
    leaders = np.unique(labels, return_index=True)[1]
    together = np.triu(coclustering(panel[:, leaders]), 1)
    pairs = np.column_stack(np.unravel_index(np.argsort(-together, axis=None)[:limit], together.shape))
    return [np.where(labels == second, first, labels) for first, second in pairs if together[first, second] > 0]
