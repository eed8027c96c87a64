"""Proposals that change which scans share a cluster."""

import math

import numpy as np
from numpy.random import Generator

from bayesfiber.core.kernel import inner_inline_kernel, inner_kernel, view_kernel
from bayesfiber.samplers.curves.state import MOVE_SCAN, SPLIT_CLUSTERS, Data, State, record
from bayesfiber.samplers.curves.transfer import try_transfer
from bayesfiber.samplers.random import draw_index


@inner_kernel
def move_scan(state: State, data: Data, scan: int, effort: float, rng: Generator) -> None:
    """Propose one scan for a partner's cluster or, half the time, for an empty one."""
    source = state.labels.scan[scan]
    empty, alone = _count_empty(state), _size(state, source) == 1
    if rng.random() < 0.5:
        target = state.labels.scan[_draw_partner(data, scan, rng)]
        forward = _chance_of(state, data, scan, target)
    elif empty > 0 and not alone:
        target, forward = _draw_empty(state, rng), 1 / empty
    else:
        return
    if target != source:
        reverse = 1 / (empty + 1) if alone else _chance_of(state, data, scan, source)
        state.scratch.scans[scan] = True
        record(state, MOVE_SCAN, try_transfer(state, data, source, target, math.log(reverse / forward), effort, rng))


@inner_kernel
def split_or_merge_clusters(state: State, data: Data, effort: float, rate: float, rng: Generator) -> None:
    """Part a scan from its partner, each with the scans that lie nearer to it, or join their two clusters.

    The proposal is carried out at ``rate``, and less often the more scans it moves, which is the same in reverse.
    """
    labels, marked = state.labels, state.scratch.scans
    leaver = draw_index(len(labels.scan), rng)
    stayer = _draw_partner(data, leaver, rng)
    source, home, empty = labels.scan[leaver], labels.scan[stayer], _count_empty(state)
    splitting = source == home
    if splitting and empty == 0:
        return
    log_chance, moved = 0.0, 1
    marked[leaver] = True
    for scan in range(len(marked)):
        if scan != leaver and scan != stayer and (labels.scan[scan] == source or labels.scan[scan] == home):
            chance = _chance_to_follow(data, scan, leaver, stayer)
            marked[scan] = rng.random() < chance if splitting else labels.scan[scan] == source
            log_chance += math.log(chance if marked[scan] else 1 - chance)
            moved += marked[scan]
    if rng.random() * math.sqrt(moved) > rate:
        marked[:] = False
        return
    target = _draw_empty(state, rng) if splitting else home
    log_proposal = math.log(empty) - log_chance if splitting else log_chance - math.log(empty + 1)
    record(state, SPLIT_CLUSTERS, try_transfer(state, data, source, target, log_proposal, effort, rng))


@inner_inline_kernel
def _chance_to_follow(data: Data, scan: int, leaver: int, stayer: int) -> float:
    to_leaver, to_stayer = data.separation[scan, leaver] ** 2, data.separation[scan, stayer] ** 2
    return 0.01 + 0.98 * (to_stayer + 1e-300) / (to_leaver + to_stayer + 2e-300)


@inner_kernel
def _draw_partner(data: Data, scan: int, rng: Generator) -> int:
    left, partner = rng.random(), -1
    for other in range(len(data.partner)):
        if other != scan and left >= 0:
            left, partner = left - data.partner[scan, other], other
    return partner


@inner_kernel
def _chance_of(state: State, data: Data, scan: int, cluster: int) -> float:
    """That a scan's partner is in ``cluster``."""
    chance = 0.0
    for other in range(len(data.partner)):
        if state.labels.scan[other] == cluster:
            chance += data.partner[scan, other]
    return chance


@inner_inline_kernel
def _size(state: State, cluster: int) -> int:
    size = 0
    for label in state.labels.scan:
        size += label == cluster
    return size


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
