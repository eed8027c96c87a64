"""Least squares at every node, each on the rows that have a value there."""

from dataclasses import dataclass

import numpy as np

_TOLERANCE = 1e-8
_ENOUGH_FREEDOM = 8


@dataclass(frozen=True, eq=False)
class NodeRegression:
    """Arrays over nodes; NaN where a node cannot be tested.

    Attributes
    ----------
    effect, standard_error : (nodes, tested columns)
    statistic : (nodes,)
        t for one tested column, and the root of F for several.
    residual_sd : (nodes,)
    freedom : (nodes,) int
        Residual degrees of freedom; 0 where a node cannot be tested.
    null_residuals : (rows, nodes)
        What the nuisance columns and blocks leave; 0 where a value is missing.
    """

    effect: np.ndarray
    standard_error: np.ndarray
    statistic: np.ndarray
    residual_sd: np.ndarray
    freedom: np.ndarray
    null_residuals: np.ndarray


def regress_nodes(values: np.ndarray, nuisance: np.ndarray, tested: np.ndarray, block: np.ndarray) -> NodeRegression:
    """Fit ``values`` (rows, nodes) with an intercept for each ``block`` (rows,) of adjacent rows.

    A node cannot be tested where its values are constant, where the rows present do not tell the tested columns
    from the others, or where they leave very few degrees of freedom: such a t has tails that would swamp a maximum.
    """
    nodes, columns = values.shape[1], tested.shape[1]
    effect, error = np.full((2, nodes, columns), np.nan)
    statistic, residual_sd = np.full((2, nodes), np.nan)
    freedom, null_residuals = np.zeros(nodes, np.int64), np.zeros(values.shape)
    most_freedom = len(block) - len(np.unique(block)) - basis_beyond(nuisance, block).shape[1] - columns
    for present, members in zip(*missing_patterns(values), strict=True):
        if not present.any():
            continue
        others = basis_beyond(nuisance[present], block[present])
        own = basis_beyond(tested[present], block[present], others)
        left = present.sum() - len(np.unique(block[present])) - others.shape[1] - columns
        if own.shape[1] < columns or left < max(1, min(most_freedom / 2, _ENOUGH_FREEDOM)):
            continue
        raw = values[np.ix_(present, members)]
        centred = centre_blocks(raw, block[present])
        residuals = centred - others @ (others.T @ centred)
        scores = own.T @ residuals
        sd = np.linalg.norm(residuals - own @ scores, axis=0) / np.sqrt(left)
        varies = sd > 1e-12 * np.abs(raw).max(axis=0)
        members, scores, sd = members[varies], scores[:, varies], sd[varies]
        to_units = np.linalg.inv(own.T @ tested[present])
        effect[members] = (to_units @ scores).T
        error[members] = np.outer(sd, np.linalg.norm(to_units, axis=1))
        single = effect[members, 0] / error[members, 0]
        statistic[members] = single if columns == 1 else np.sqrt((scores**2).mean(axis=0)) / sd
        residual_sd[members], freedom[members] = sd, left
        null_residuals[np.ix_(present, members)] = residuals[:, varies]
    return NodeRegression(effect, error, statistic, residual_sd, freedom, null_residuals)


def missing_patterns(values: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each distinct set of rows present, (patterns, rows), and the nodes that have it."""
    present = np.isfinite(values).T
    members: dict[bytes, list[int]] = {}
    for node, rows in enumerate(present):
        members.setdefault(rows.tobytes(), []).append(node)
    return present[[nodes[0] for nodes in members.values()]], [np.array(nodes) for nodes in members.values()]


def centre_blocks(table: np.ndarray, block: np.ndarray) -> np.ndarray:
    """Take each block's mean from its rows."""
    _, starts, sizes = np.unique(block, return_index=True, return_counts=True)
    return table - np.repeat(np.add.reduceat(table, starts) / sizes[:, None], sizes, axis=0)


def basis_beyond(columns: np.ndarray, block: np.ndarray, known: np.ndarray | None = None) -> np.ndarray:
    """An orthonormal basis of what ``columns`` add to the blocks' intercepts and to the orthonormal ``known``."""
    sizes = np.linalg.norm(columns, axis=0)
    new = centre_blocks(columns, block) / np.where(sizes > 0, sizes, 1)
    if known is not None:
        new = new - known @ (known.T @ new)
    vectors, strengths, _ = np.linalg.svd(new, full_matrices=False)
    return vectors[:, strengths > _TOLERANCE]
