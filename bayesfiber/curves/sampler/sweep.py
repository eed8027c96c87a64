"""The sweep of each model: its moves, in order. Every sweep is reversible, so it can serve as a proposal."""

from numpy.random import Generator

from bayesfiber.core.kernel import inner_kernel, lean_kernel, view_kernel
from bayesfiber.curves.sampler.concentration import draw_concentration
from bayesfiber.curves.sampler.guide import PROPOSALS, draw_move, draw_partner
from bayesfiber.curves.sampler.latent_counts import redraw_latent
from bayesfiber.curves.sampler.move_scans import cluster_sizes, propose
from bayesfiber.curves.sampler.regroup import regroup_fibers
from bayesfiber.curves.sampler.state import INNER, OUTER, Data, State, tabulate_sizes
from bayesfiber.posterior.random_choices import draw_index


@lean_kernel
def sweep_fibers(state: State, data: Data, sweeps: int, rng: Generator) -> None:
    """The fiber mixture."""
    for _ in range(sweeps):
        update_inner_concentration(state, data, rng)
        regroup_fibers(state, data, state.labels.scan[0], rng)
    update_inner_concentration(state, data, rng)


@lean_kernel
def sweep_scans(state: State, data: Data, sweeps: int, rng: Generator) -> None:
    """The nested mixture. A coin picks the order of its three steps."""
    for _ in range(sweeps):
        backwards = rng.random() < 0.5
        if backwards:
            update_concentrations_and_counts(state, data, rng)
        else:
            regroup_clusters(state, data, rng)
        regroup_scans(state, data, rng)
        if backwards:
            regroup_clusters(state, data, rng)
        else:
            update_concentrations_and_counts(state, data, rng)


def sweep_counts(state: State, data: Data, sweeps: int, rng: Generator) -> None:
    """The count mixture: a fiber mixture in one dimension, whose points are the latent counts."""
    _redraw_points(state, data, rng)
    for _ in range(sweeps):
        sweep_fibers(state, data, 1, rng)
        _redraw_points(state, data, rng)


@view_kernel
def regroup_clusters(state: State, data: Data, rng: Generator) -> None:
    """Move the fibers within each set of atoms."""
    for cluster in range(len(state.labels.atoms)):
        regroup_fibers(state, data, cluster, rng)


@view_kernel
def regroup_scans(state: State, data: Data, rng: Generator) -> None:
    """Move single scans, and split or merge clusters, as often as the guide says."""
    for _ in range(int(data.guide.ledger[PROPOSALS] + rng.random())):
        kind, scan, partner = draw_move(data.guide, rng)
        propose(state, data, kind, scan, partner, rng)


@inner_kernel
def update_concentrations_and_counts(state: State, data: Data, rng: Generator) -> None:
    """Given the labels these are independent, so their order does not matter."""
    update_inner_concentration(state, data, rng)
    update_outer_concentration(state, data, rng)
    update_latent_counts(state, data, rng)


@inner_kernel
def update_inner_concentration(state: State, data: Data, rng: Generator) -> None:
    """Of fibers over atoms."""
    concentration = state.concentration
    concentration[INNER] = draw_concentration(concentration[INNER], state.labels.counts, data.gamma[INNER], rng)
    tabulate_sizes(state)


@inner_kernel
def update_outer_concentration(state: State, data: Data, rng: Generator) -> None:
    """Of scans over clusters."""
    cluster_sizes(state)
    concentration = state.concentration
    concentration[OUTER] = draw_concentration(concentration[OUTER], state.scratch.counts[:1], data.gamma[OUTER], rng)


@inner_kernel
def update_latent_counts(state: State, data: Data, rng: Generator) -> None:
    """Of the scans, where counts are joined to the fibers."""
    for _ in range(len(state.latent)):
        scan = draw_index(len(state.latent), rng)
        atom = state.count_atoms[state.labels.scan[scan]]
        redraw_latent(data.count_family, atom, state.latent[scan], data.count_bounds[scan], state.scratch.vector, rng)


@lean_kernel
def settle_last_scan(state: State, data: Data, proposals: int, rng: Generator) -> None:
    """Move the last scan alone between clusters, after its fibers have found their atoms."""
    scan = len(state.labels.scan) - 1
    for _ in range(10):
        regroup_fibers(state, data, state.labels.scan[scan], rng)
    for _ in range(proposals):
        update_latent_counts(state, data, rng)
        kind = draw_index(len(data.guide.followed), rng)
        if not data.guide.followed[kind]:
            propose(state, data, kind, scan, draw_partner(data.guide, kind, scan, rng), rng)


@lean_kernel
def _redraw_points(state: State, data: Data, rng: Generator) -> None:
    atoms, slot = state.labels.atoms[0], state.labels.slot
    for _ in range(len(slot)):
        at = draw_index(len(slot), rng)
        redraw_latent(data.family, atoms[slot[at]], data.points[at], data.count_bounds[at], state.scratch.vector, rng)
