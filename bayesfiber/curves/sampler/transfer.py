"""Carry whole scans from one cluster to another, a fiber at a time.

Each fiber's atom is summed out as it leaves and as it arrives. Between fibers both clusters may be regrouped, which
anneals the move (Karagiannis and Andrieu 2013): the more effort, the nearer its weight comes to the ratio of the two
partitions' evidence, and the less it depends on how the fibers happened to be labelled.
"""

import math

from numpy.random import Generator

from bayesfiber.core.kernel import inner_inline_kernel, inner_kernel
from bayesfiber.curves.sampler.atoms import copy_row, log_marginal, update
from bayesfiber.curves.sampler.reassign import UNSEATED, choose_atom, seat
from bayesfiber.curves.sampler.regroup import regroup_fibers
from bayesfiber.curves.sampler.state import INNER, OUTER, Data, Labels, State, atoms_of, take
from bayesfiber.posterior.random_choices import shuffle


@inner_kernel
def start_transfer(state: State, data: Data, source: int, target: int, effort: float, rng: Generator) -> float:
    """Carry over the scans marked in ``scratch.scans``; gives an estimate of the log posterior's gain.

    ``effort`` is about how many Gibbs updates are spent for each fiber that moves; it must be the same for the reverse
    move. ``finish_transfer`` must follow.
    """
    _copy_clusters(state.labels, state.saved, data, source, target)
    ratio = _log_prior_ratio(state, source, target) + _carry_counts(state, data, source, target)
    return ratio + _carry_fibers(state, data, source, target, effort, rng)


@inner_kernel
def finish_transfer(state: State, data: Data, source: int, target: int, accepted: bool) -> None:
    """Keep the move, or leave all as it was."""
    labels, marked = state.labels, state.scratch.scans
    if not accepted:
        _copy_clusters(state.saved, labels, data, source, target)
        _carry_counts(state, data, target, source)
    for scan in range(len(marked)):
        if accepted and marked[scan]:
            labels.scan[scan] = target
        marked[scan] = False


@inner_kernel
def _carry_fibers(state: State, data: Data, source: int, target: int, effort: float, rng: Generator) -> float:
    count = 0
    for scan in range(len(state.scratch.scans)):
        if state.scratch.scans[scan]:
            for fiber in range(data.starts[scan], data.starts[scan + 1]):
                state.scratch.moving[count] = fiber
                count += 1
    moving = state.scratch.moving[:count]
    shuffle(moving, rng)
    behind, ahead = _total(state.labels, source), _total(state.labels, target)
    concentration, ratio = state.concentration[INNER], 0.0
    for step in range(count):
        if step > 0 and not data.shared:
            for cluster, size in ((source, behind), (target, ahead)):
                if _is_due(size, effort):
                    regroup_fibers(state, data, cluster, rng)
        fiber = moving[step]
        take(state, data, fiber)
        behind -= 1
        _, leaving = choose_atom(state, data, fiber, source, UNSEATED, rng)
        chosen, arriving = choose_atom(state, data, fiber, target, UNSEATED, rng)
        seat(state, data, fiber, target, chosen, rng)
        ratio += arriving - leaving + math.log((behind + concentration) / (ahead + concentration))
        ahead += 1
    return ratio


@inner_inline_kernel
def _is_due(size: int, effort: float) -> bool:
    """True at sizes that grow geometrically: a small cluster changes most with each fiber, and is cheap to regroup."""
    return effort > 0 and size > 1 and int(effort * math.log(size)) != int(effort * math.log(size + 1))


@inner_inline_kernel
def _total(labels: Labels, cluster: int) -> int:
    total = 0
    for count in labels.counts[cluster]:
        total += count
    return total


@inner_kernel
def _log_prior_ratio(state: State, source: int, target: int) -> float:
    labels = state.labels
    moved = behind = ahead = 0
    for scan in range(len(labels.scan)):
        moved += state.scratch.scans[scan]
        behind += labels.scan[scan] == source
        ahead += labels.scan[scan] == target
    share = state.concentration[OUTER] / len(labels.counts)
    gained = math.lgamma(ahead + moved + share) - math.lgamma(ahead + share)
    return gained + math.lgamma(behind - moved + share) - math.lgamma(behind + share)


@inner_kernel
def _carry_counts(state: State, data: Data, source: int, target: int) -> float:
    family, behind, ahead = data.count_family, state.count_atoms[source], state.count_atoms[target]
    before = log_marginal(family, behind) + log_marginal(family, ahead)
    for scan in range(len(state.latent)):
        if state.scratch.scans[scan]:
            update(family, behind, state.latent[scan], -1, state.scratch.vector)
            update(family, ahead, state.latent[scan], 1, state.scratch.vector)
    return log_marginal(family, behind) + log_marginal(family, ahead) - before


@inner_kernel
def _copy_clusters(original: Labels, copy: Labels, data: Data, first: int, second: int) -> None:
    copy_row(original.scan, copy.scan)
    for cluster in (first, second):
        copy_row(original.counts[cluster], copy.counts[cluster])
        for slot in range(original.counts.shape[1]):
            copy_row(atoms_of(original, data, cluster)[slot], atoms_of(copy, data, cluster)[slot])
    for scan in range(len(original.scan)):
        if original.scan[scan] == first or original.scan[scan] == second:
            start, stop = data.starts[scan], data.starts[scan + 1]
            copy_row(original.cluster[start:stop], copy.cluster[start:stop])
            copy_row(original.slot[start:stop], copy.slot[start:stop])
