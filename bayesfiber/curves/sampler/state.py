"""What the sampler knows, and the bookkeeping that every move shares."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bayesfiber.core.kernel import inner_inline_kernel, inner_kernel, lean_kernel, view_kernel
from bayesfiber.curves.sampler.atoms import MEAN, SIZE, Family, copy_row, update
from bayesfiber.curves.sampler.by_reference import by_reference
from bayesfiber.curves.sampler.guide import Guide
from bayesfiber.posterior.random_choices import draw_index

OUTER, INNER = 0, 1
"""Positions of the concentrations: of scans over clusters, and of fibers over atoms."""

MOVES = ("split an atom", "merge atoms", "move a scan", "split or merge clusters", "swap heats")
SPLIT_ATOM, MERGE_ATOMS, MOVE_SCAN, SPLIT_CLUSTERS, SWAP = range(len(MOVES))


@by_reference
class Data(NamedTuple):
    """The observations and priors. Scan ``j`` holds ``points[starts[j]:starts[j + 1]]``."""

    points: np.ndarray
    starts: np.ndarray
    family: Family
    shared: bool  # whether all clusters use one set of atoms
    gamma: np.ndarray  # (2, 2): shape and rate of each concentration's prior
    separation: np.ndarray  # (scans, scans): a rough, fixed distance that guides proposals
    guide: Guide  # the only part that learns, so each chain has its own
    count_bounds: np.ndarray  # (scans, 2): the interval that holds each latent count
    count_family: Family
    joined: bool  # whether each cluster also has a kernel for its scans' counts


@by_reference
class Labels(NamedTuple):
    """The partition at both levels, with the sums that follow from it."""

    scan: np.ndarray  # (scans,): cluster
    cluster: np.ndarray  # (fibers,): its scan's cluster, except while that scan is being moved
    slot: np.ndarray  # (fibers,): atom, within the cluster's set
    counts: np.ndarray  # (clusters, slots): fibers
    atoms: np.ndarray  # (sets, slots, row)


@by_reference
class Scratch(NamedTuple):
    """Room to work in, because moves do not allocate."""

    fibers: np.ndarray  # (fibers,): those of one set of atoms
    members: np.ndarray  # (fibers,): those of the atoms being split or merged
    moving: np.ndarray  # (fibers,): those changing cluster
    side: np.ndarray  # (fibers,)
    scans: np.ndarray  # (scans,) bool: those changing cluster
    weights: np.ndarray  # (slots + 1,)
    options: np.ndarray  # (slots + 1,)
    atoms: np.ndarray  # (2, row)
    gains: np.ndarray  # (slots, slots): of merging two atoms; NaN until needed
    counts: np.ndarray  # (2, clusters)
    vector: np.ndarray  # (features,)
    log_sizes: np.ndarray  # (fibers + 1,): log(n + concentration / slots)


@by_reference
class State(NamedTuple):
    """One chain at one temperature."""

    labels: Labels
    saved: Labels  # where a move that may be undone keeps what it changes
    concentration: np.ndarray
    heat: np.ndarray  # (1,): the power of the likelihood
    latent: np.ndarray  # (scans, 1): counts before rounding
    count_atoms: np.ndarray  # (clusters, row)
    scratch: Scratch
    tally: np.ndarray  # (moves, 2): accepted, proposed


def make_state(
    data: Data,
    clusters: int,
    slots: int,
    scan_labels: np.ndarray,
    slot_labels: np.ndarray,
    latent: np.ndarray | None = None,
) -> State:
    """A state at the given labels, with each concentration at its prior mean."""
    fibers, scans, width = len(data.points), len(scan_labels), len(data.family.empty)
    labels = Labels(
        scan_labels.astype(np.int64),
        np.repeat(scan_labels, np.diff(data.starts)).astype(np.int64),
        slot_labels.astype(np.int64),
        np.zeros((clusters, slots), np.int64),
        np.zeros((1 if data.shared else clusters, slots, width)),
    )
    scratch = Scratch(
        fibers=np.zeros(fibers + 1, np.int64),
        members=np.zeros(fibers + 1, np.int64),
        moving=np.zeros(fibers + 1, np.int64),
        side=np.zeros(fibers + 1, np.int64),
        scans=np.zeros(scans, bool),
        weights=np.zeros(slots + 1),
        options=np.zeros(slots + 1, np.int64),
        atoms=np.zeros((2, width)),
        gains=np.zeros((slots, slots)),
        counts=np.zeros((2, clusters), np.int64),
        vector=np.zeros(max(data.family.features, 1)),
        log_sizes=np.zeros(fibers + 1),
    )
    state = State(
        labels,
        Labels(*(array.copy() for array in labels)),
        data.gamma[:, 0] / data.gamma[:, 1],
        np.ones(1),
        starting_latent(data.count_bounds[: scans * data.joined]) if latent is None else latent.copy(),
        np.zeros((clusters, MEAN + 2)),
        scratch,
        np.zeros((len(MOVES), 2), np.int64),
    )
    rebuild(state, data)
    return state


def starting_latent(bounds: np.ndarray) -> np.ndarray:
    """A value (counts, 1) inside each interval, which may have no lower end."""
    return bounds[:, 1:] - 0.5 * np.minimum(np.diff(bounds), 0.1)


@lean_kernel
def rebuild(state: State, data: Data) -> None:
    """Compute all sums afresh from the labels, which also clears the rounding error of many updates."""
    labels = state.labels
    labels.counts[:] = 0
    for atoms in labels.atoms:
        for atom in atoms:
            copy_row(data.family.empty, atom)
    for fiber in range(len(data.points)):
        put(state, data, fiber, labels.cluster[fiber], labels.slot[fiber])
    for atom in state.count_atoms:
        copy_row(data.count_family.empty, atom)
    for scan in range(len(state.latent)):
        update(data.count_family, state.count_atoms[labels.scan[scan]], state.latent[scan], 1, state.scratch.vector)
    tabulate_sizes(state)


@lean_kernel
def tabulate_sizes(state: State) -> None:
    """Bring ``log_sizes`` in line with the inner concentration."""
    share = state.concentration[INNER] / state.labels.counts.shape[1]
    for size in range(len(state.scratch.log_sizes)):
        state.scratch.log_sizes[size] = math.log(size + share)


@view_kernel
def atoms_of(labels: Labels, data: Data, cluster: int) -> np.ndarray:
    """The set of atoms that a cluster uses."""
    return labels.atoms[0 if data.shared else cluster]


@inner_inline_kernel
def put(state: State, data: Data, fiber: int, cluster: int, slot: int) -> None:
    """Seat a fiber that is in no atom."""
    labels = state.labels
    labels.cluster[fiber], labels.slot[fiber] = cluster, slot
    labels.counts[cluster, slot] += 1
    update(data.family, atoms_of(labels, data, cluster)[slot], data.points[fiber], 1, state.scratch.vector)


@inner_inline_kernel
def take(state: State, data: Data, fiber: int) -> None:
    """Take a fiber out of its atom."""
    labels = state.labels
    cluster, slot = labels.cluster[fiber], labels.slot[fiber]
    labels.counts[cluster, slot] -= 1
    update(data.family, atoms_of(labels, data, cluster)[slot], data.points[fiber], -1, state.scratch.vector)


@view_kernel
def fibers_using(state: State, data: Data, cluster: int) -> np.ndarray:
    """The fibers that use a cluster's set of atoms, in order."""
    labels, count = state.labels, 0
    for scan in range(len(labels.scan)):
        if data.shared or labels.scan[scan] == cluster or state.scratch.scans[scan]:
            for fiber in range(data.starts[scan], data.starts[scan + 1]):
                if data.shared or labels.cluster[fiber] == cluster:
                    state.scratch.fibers[count] = fiber
                    count += 1
    return state.scratch.fibers[:count]


@inner_kernel
def draw_empty(atoms: np.ndarray, rng: Generator) -> int:
    """One of a set's empty slots, uniformly, so that moves are reversible on labels and not only on partitions."""
    while True:
        slot = draw_index(len(atoms), rng)
        if atoms[slot, SIZE] == 0:
            return slot


@inner_inline_kernel
def record(state: State, move: int, accepted: bool) -> None:
    """Count a proposal."""
    state.tally[move, 0] += accepted
    state.tally[move, 1] += 1
