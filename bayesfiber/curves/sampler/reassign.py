"""Gibbs moves of one fiber at a time."""

import math

import numpy as np
from numpy.random import Generator

from bayesfiber.core.kernel import inner_inline_kernel, inner_kernel
from bayesfiber.curves.sampler.atoms import SIZE, log_held_out, log_predictive
from bayesfiber.curves.sampler.state import Data, State, atoms_of, draw_empty, put, take
from bayesfiber.posterior.random_choices import accumulate, draw_accumulated

NEW, UNSEATED = -1, -2


@inner_kernel
def reassign_fibers(state: State, data: Data, fibers: np.ndarray, backwards: bool, rng: Generator) -> None:
    """Draw each fiber's atom given all the others'."""
    labels = state.labels
    for step in range(len(fibers)):
        fiber = fibers[len(fibers) - 1 - step if backwards else step]
        cluster, slot = labels.cluster[fiber], labels.slot[fiber]
        chosen, _ = choose_atom(state, data, fiber, cluster, slot, rng)
        if chosen != slot:
            take(state, data, fiber)
            seat(state, data, fiber, cluster, chosen, rng)


@inner_inline_kernel
def choose_atom(state: State, data: Data, fiber: int, cluster: int, own: int, rng: Generator) -> tuple[int, float]:
    """Draw a slot, or ``NEW``, for a fiber that sits in slot ``own`` or is ``UNSEATED``.

    Also gives the log of the summed weights: the fiber's predictive density, times the cluster's other fibers plus
    the concentration.
    """
    atoms, counts = atoms_of(state.labels, data, cluster), state.labels.counts[cluster]
    weights, options, log_sizes = state.scratch.weights, state.scratch.options, state.scratch.log_sizes
    point, heat, listed = data.points[fiber], state.heat[0], 0
    for slot in range(len(atoms)):
        if atoms[slot, SIZE] > (slot == own):
            if slot == own:
                weights[listed] = log_sizes[counts[slot] - 1] + heat * log_held_out(data.family, atoms[slot], point)
            else:
                weights[listed] = log_sizes[counts[slot]] + heat * log_predictive(data.family, atoms[slot], point)
            options[listed] = slot
            listed += 1
    if listed < len(atoms):
        prior = log_sizes[0] + math.log(len(atoms) - listed)
        weights[listed] = prior + heat * log_predictive(data.family, data.family.empty, point)
        options[listed] = NEW
        listed += 1
    largest = accumulate(weights[:listed])
    return options[draw_accumulated(weights[:listed], rng)], largest + math.log(weights[listed - 1])


@inner_kernel
def seat(state: State, data: Data, fiber: int, cluster: int, chosen: int, rng: Generator) -> None:
    """Put an unseated fiber where ``choose_atom`` said."""
    put(
        state, data, fiber, cluster, draw_empty(atoms_of(state.labels, data, cluster), rng) if chosen == NEW else chosen
    )
