"""Split an atom by sequential allocation (Dahl 2003), or merge two.

One tiling of a bundle turns into another through a poor state with one atom more. Merges are far cheaper to refuse
than splits, so many are tried for each split; by balance, that lets splits into those poor states be accepted.
"""

import math

import numpy as np
from numpy.random import Generator

from bayesfiber.core.kernel import inner_inline_kernel, inner_kernel, view_kernel
from bayesfiber.curves.sampler.atoms import SIZE, combine, copy_row, log_marginal, log_predictive, update
from bayesfiber.curves.sampler.state import INNER, MERGE_ATOMS, SPLIT_ATOM, Data, State, atoms_of, draw_empty, record
from bayesfiber.posterior.random_choices import accepts, draw_index, shuffle

MERGES_PER_SPLIT = 30
CHEAP_FIBERS = 200


@inner_kernel
def split_and_merge_atoms(state: State, data: Data, fibers: np.ndarray, splits: int, rng: Generator) -> None:
    """Try about ``splits`` splits, among merges, on ``fibers``, which are all those of one set of atoms."""
    if len(fibers) < 2:
        return
    cluster = state.labels.cluster[fibers[0]]
    atoms, gains, occupied = atoms_of(state.labels, data, cluster), state.scratch.gains, state.scratch.options
    count = _list_occupied(atoms, occupied)
    for slot in occupied[:count]:
        _forget_gains(gains, slot)
    for _ in range(splits * (1 + MERGES_PER_SPLIT)):
        at = draw_index(count, rng)
        first = occupied[at]
        if rng.random() * (1 + MERGES_PER_SPLIT) < 1:
            if count == len(atoms) or atoms[first, SIZE] < 2 or not _is_afforded(atoms[first, SIZE], rng):
                continue
            second = draw_empty(atoms, rng)
            accepted = _split(state, data, fibers, first, second, _log_choice(atoms, count + 1), rng)
            record(state, SPLIT_ATOM, accepted)
        else:
            if count < 2:
                continue
            second = occupied[(at + 1 + draw_index(count - 1, rng)) % count]
            if math.isnan(gains[first, second]):
                gains[first, second] = gains[second, first] = _log_gain(state, data, cluster, first, second) - (
                    _log_anchors(atoms[first, SIZE], atoms[second, SIZE])
                )
            # The chance of dealing the fibers back as they lie is at most one, so this settles most pairs.
            slack = gains[first, second] - _log_choice(atoms, count) + rng.standard_exponential()
            tried = slack > 0 and _is_afforded(atoms[first, SIZE] + atoms[second, SIZE], rng)
            accepted = tried and _merge(state, data, fibers, first, second, slack, rng)
            record(state, MERGE_ATOMS, accepted)
        if accepted:
            count = _list_occupied(atoms, occupied)
            _forget_gains(gains, first)
            _forget_gains(gains, second)


@inner_inline_kernel
def _is_afforded(fibers: float, rng: Generator) -> bool:
    """A move that deals many fibers is made less often, as is its reverse, so that all cost about the same."""
    return fibers <= CHEAP_FIBERS or rng.random() * fibers < CHEAP_FIBERS


@inner_inline_kernel
def _log_choice(atoms: np.ndarray, apart: int) -> float:
    """The chance of choosing the atoms of a merge, over that of the split which leaves ``apart`` atoms occupied."""
    return math.log(MERGES_PER_SPLIT * (len(atoms) - apart + 1) / apart)


@inner_inline_kernel
def _log_anchors(left: float, right: float) -> float:
    """The chance of two anchors when one is drawn from each part, over that when both are drawn from the whole."""
    return math.log((left + right) * (left + right - 1) / (left * right))


@inner_kernel
def _split(
    state: State, data: Data, fibers: np.ndarray, slot: int, new: int, log_choice: float, rng: Generator
) -> bool:
    labels, scratch = state.labels, state.scratch
    members = _shuffled_members(state, fibers, slot, slot, rng)
    log_dealt = _deal(state, data, members, False, np.inf, rng)
    whole = atoms_of(labels, data, labels.cluster[members[0]])[slot]
    ratio = _log_evidence_gain(state, data, whole, scratch.atoms[0], scratch.atoms[1])
    for cluster in range(scratch.counts.shape[1]):
        ratio += _log_prior_gain(state, scratch.counts[0, cluster], scratch.counts[1, cluster])
    if not accepts(log_choice + _log_anchors(scratch.atoms[0, SIZE], scratch.atoms[1, SIZE]) - ratio - log_dealt, rng):
        return False
    _adopt(state, data, members, slot, new)
    return True


@inner_kernel
def _merge(state: State, data: Data, fibers: np.ndarray, kept: int, emptied: int, slack: float, rng: Generator) -> bool:
    labels, scratch = state.labels, state.scratch
    members = _shuffled_members(state, fibers, kept, emptied, rng)
    if _deal(state, data, members, True, slack, rng) < -slack:
        return False
    atoms = atoms_of(labels, data, labels.cluster[members[0]])
    combine(data.family, atoms[kept], atoms[emptied], scratch.atoms[0], scratch.atoms[1])
    copy_row(data.family.empty, scratch.atoms[1])
    scratch.side[: len(members)] = 0
    _adopt(state, data, members, kept, emptied)
    return True


@view_kernel
def _shuffled_members(state: State, fibers: np.ndarray, left: int, right: int, rng: Generator) -> np.ndarray:
    """An anchor from each of two slots, which may be one, and then their other fibers in random order."""
    members, count = state.scratch.members, 0
    for fiber in fibers:
        members[count] = fiber
        count += state.labels.slot[fiber] == left or state.labels.slot[fiber] == right
    for anchor in range(2):
        at = anchor + draw_index(count - anchor, rng)
        while state.labels.slot[members[at]] != (right if anchor else left):
            at = anchor + draw_index(count - anchor, rng)
        members[anchor], members[at] = members[at], members[anchor]
    shuffle(members[2:count], rng)
    return members[:count]


@inner_kernel
def _deal(state: State, data: Data, members: np.ndarray, replay: bool, slack: float, rng: Generator) -> float:
    """Deal the members to two scratch atoms, or retrace how they lie now; gives the log chance of that deal.

    It stops early once the chance is below ``exp(-slack)``.
    """
    labels, scratch = state.labels, state.scratch
    scratch.counts[:] = 0
    copy_row(data.family.empty, scratch.atoms[0])
    copy_row(data.family.empty, scratch.atoms[1])
    total = 0.0
    for step in range(len(members)):
        fiber, side = members[step], step
        if step > 1:
            lead = _log_pull(state, data, fiber, 1) - _log_pull(state, data, fiber, 0)
            lesser = math.exp(-abs(lead))
            if replay:
                side = int(labels.slot[fiber] != labels.slot[members[0]])
            else:
                side = int((lead > 0) != (rng.random() * (1 + lesser) < lesser))
            total -= math.log(1 + lesser) + (abs(lead) if (lead > 0) != side else 0.0)
            if total < -slack:
                break
        scratch.side[step] = side
        scratch.counts[side, labels.cluster[fiber]] += 1
        update(data.family, scratch.atoms[side], data.points[fiber], 1, scratch.vector)
    return total


@inner_inline_kernel
def _log_pull(state: State, data: Data, fiber: int, side: int) -> float:
    scratch = state.scratch
    density = log_predictive(data.family, scratch.atoms[side], data.points[fiber])
    return scratch.log_sizes[scratch.counts[side, state.labels.cluster[fiber]]] + state.heat[0] * density


@inner_kernel
def _log_gain(state: State, data: Data, cluster: int, left: int, right: int) -> float:
    """What the log posterior gains if two atoms merge."""
    atoms, counts, merged = atoms_of(state.labels, data, cluster), state.labels.counts, state.scratch.atoms[0]
    combine(data.family, atoms[left], atoms[right], merged, state.scratch.atoms[1])
    gain = _log_evidence_gain(state, data, merged, atoms[left], atoms[right])
    for user in range(len(counts)):
        if data.shared or user == cluster:
            gain += _log_prior_gain(state, counts[user, left], counts[user, right])
    return gain


@inner_inline_kernel
def _log_evidence_gain(state: State, data: Data, whole: np.ndarray, left: np.ndarray, right: np.ndarray) -> float:
    family = data.family
    return state.heat[0] * (log_marginal(family, whole) - log_marginal(family, left) - log_marginal(family, right))


@inner_inline_kernel
def _log_prior_gain(state: State, left: int, right: int) -> float:
    if left == 0 or right == 0:
        return 0.0
    share = state.concentration[INNER] / state.labels.counts.shape[1]
    return (
        math.lgamma(left + right + share) + math.lgamma(share) - math.lgamma(left + share) - math.lgamma(right + share)
    )


@inner_kernel
def _adopt(state: State, data: Data, members: np.ndarray, left: int, right: int) -> None:
    labels, scratch = state.labels, state.scratch
    atoms = atoms_of(labels, data, labels.cluster[members[0]])
    copy_row(scratch.atoms[0], atoms[left])
    copy_row(scratch.atoms[1], atoms[right])
    for step in range(len(members)):
        fiber = members[step]
        labels.counts[labels.cluster[fiber], labels.slot[fiber]] -= 1
        labels.slot[fiber] = right if scratch.side[step] else left
        labels.counts[labels.cluster[fiber], labels.slot[fiber]] += 1


@inner_kernel
def _list_occupied(atoms: np.ndarray, occupied: np.ndarray) -> int:
    count = 0
    for slot in range(len(atoms)):
        occupied[count] = slot
        count += atoms[slot, SIZE] > 0
    return count


@inner_kernel
def _forget_gains(gains: np.ndarray, slot: int) -> None:
    for other in range(len(gains)):
        gains[slot, other] = gains[other, slot] = np.nan
