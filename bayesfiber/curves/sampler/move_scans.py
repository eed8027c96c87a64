"""Proposals that change which scans share a cluster."""

import math

import numpy as np
from numpy.random import Generator

from bayesfiber.core.kernel import inner_inline_kernel, inner_kernel, view_kernel
from bayesfiber.curves.sampler.guide import HOPELESS, SPENT, nearness, relative_cost, remember
from bayesfiber.curves.sampler.state import MOVE_SCAN, SPLIT_CLUSTERS, Data, State, record
from bayesfiber.curves.sampler.transfer import finish_transfer, start_transfer
from bayesfiber.posterior.random_choices import accepts, draw_index


@inner_kernel
def propose(state: State, data: Data, kind: int, scan: int, partner: int, rng: Generator) -> None:
    """Carry out one of the guide's moves, and tell the guide how it fared."""
    source, followed = state.labels.scan[scan], data.guide.followed[kind]
    if followed:
        target, log_proposal = _plan_split_or_merge(state, data, scan, partner, rng)
    else:
        target, log_proposal = _plan_single_move(state, data, kind, scan, partner, rng)
    if target == source:
        return
    log_ratio = start_transfer(state, data, source, target, data.guide.effort[kind], rng)
    # Labels of empty clusters are all alike, so what counts for the guide is the ratio of partitions.
    emptied = _size(state, source) == _marked(state)
    multiplicity = math.log(_count_empty(state) + emptied) if emptied != (_size(state, target) == 0) else 0.0
    promise = nearness(log_ratio + (-multiplicity if emptied else multiplicity))
    for other in range(len(data.guide.followed)):
        # No effort saves a hopeless move, and a scan that is alone has no followers.
        alike = data.guide.followed[other] == followed or (emptied and _marked(state) == 1)
        if other == kind or (promise < HOPELESS and alike):
            _report(state, data, other, source, target, promise)
    data.guide.ledger[SPENT] += relative_cost(data.guide.effort[kind]) * _load(state, data)
    accepted = accepts(log_ratio + log_proposal, rng)
    finish_transfer(state, data, source, target, accepted)
    record(state, SPLIT_CLUSTERS if followed else MOVE_SCAN, accepted)


@inner_kernel
def _plan_single_move(
    state: State, data: Data, kind: int, scan: int, partner: int, rng: Generator
) -> tuple[int, float]:
    """Mark one scan for its partner's cluster, or for an empty one.

    Gives that cluster, which is its own if there is no such move, and the log of the reverse proposal's chance over
    this one's.
    """
    rates, source = data.guide.rate[kind, scan], state.labels.scan[scan]
    empty, alone = _count_empty(state), _size(state, source) == 1
    if partner != scan:
        target = state.labels.scan[partner]
        forward = _rate_into(state, rates, scan, target)
    elif empty > 0 and not alone:
        target, forward = _draw_empty(state, rng), rates[scan] / empty
    else:
        return source, 0.0
    state.scratch.scans[scan] = target != source
    reverse = rates[scan] / (empty + 1) if alone else _rate_into(state, rates, scan, source)
    return target, math.log(reverse / forward)


@inner_kernel
def _plan_split_or_merge(state: State, data: Data, leaver: int, stayer: int, rng: Generator) -> tuple[int, float]:
    """Part two scans, each with the scans that lie nearer to it, or join their two clusters."""
    labels, marked = state.labels, state.scratch.scans
    source, home, empty = labels.scan[leaver], labels.scan[stayer], _count_empty(state)
    splitting = source == home
    if splitting and empty == 0:
        return source, 0.0
    log_chance = 0.0
    marked[leaver] = True
    for scan in range(len(marked)):
        if scan != leaver and scan != stayer and (labels.scan[scan] == source or labels.scan[scan] == home):
            chance = _chance_to_follow(data, scan, leaver, stayer)
            marked[scan] = rng.random() < chance if splitting else labels.scan[scan] == source
            log_chance += math.log(chance if marked[scan] else 1 - chance)
    if splitting:
        return _draw_empty(state, rng), math.log(empty) - log_chance
    return home, log_chance - math.log(empty + 1)


@inner_kernel
def _report(state: State, data: Data, kind: int, source: int, target: int, promise: float) -> None:
    """Credit every choice of partner that leads to this move, and to a promising move's reverse."""
    guide, labels, marked = data.guide, state.labels.scan, state.scratch.scans
    founding, emptied = _size(state, target) == 0, _size(state, source) == _marked(state)
    for scan in range(len(labels)):
        if not marked[scan]:
            continue
        for other in range(len(labels)):
            stays = labels[other] == source and not marked[other]
            if guide.followed[kind]:
                if labels[other] == target or stays:
                    remember(guide, kind, scan, other, 1.0, promise)
                    remember(guide, kind, other, scan, 1.0, promise)
            elif labels[other] == target or (founding and other == scan):
                remember(guide, kind, scan, other, 1.0, promise)
            elif stays or (emptied and other == scan):
                remember(guide, kind, scan, other, promise, promise)


@inner_inline_kernel
def _chance_to_follow(data: Data, scan: int, leaver: int, stayer: int) -> float:
    to_leaver, to_stayer = data.separation[scan, leaver] ** 2, data.separation[scan, stayer] ** 2
    return 0.01 + 0.98 * (to_stayer + 1e-300) / (to_leaver + to_stayer + 2e-300)


@inner_kernel
def _rate_into(state: State, rates: np.ndarray, scan: int, cluster: int) -> float:
    """At which a scan's partner is in ``cluster``."""
    rate = 0.0
    for other in range(len(rates)):
        if other != scan and state.labels.scan[other] == cluster:
            rate += rates[other]
    return rate


@inner_inline_kernel
def _size(state: State, cluster: int) -> int:
    size = 0
    for label in state.labels.scan:
        size += label == cluster
    return size


@inner_inline_kernel
def _marked(state: State) -> int:
    count = 0
    for marked in state.scratch.scans:
        count += marked
    return count


@inner_inline_kernel
def _load(state: State, data: Data) -> int:
    """The marked scans and their fibers."""
    load = 0
    for scan, marked in enumerate(state.scratch.scans):
        load += marked * (1 + data.starts[scan + 1] - data.starts[scan])
    return load


@view_kernel
def cluster_sizes(state: State) -> np.ndarray:
    """Scans in each cluster; valid until the next move."""
    sizes = state.scratch.counts[0]
    sizes[:] = 0
    for label in state.labels.scan:
        sizes[label] += 1
    return sizes


@inner_kernel
def _count_empty(state: State) -> int:
    empty = 0
    for size in cluster_sizes(state):
        empty += size == 0
    return empty


@inner_kernel
def _draw_empty(state: State, rng: Generator) -> int:
    sizes = cluster_sizes(state)
    while True:
        cluster = draw_index(len(sizes), rng)
        if sizes[cluster] == 0:
            return cluster
