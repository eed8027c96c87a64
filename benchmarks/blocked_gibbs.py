"""The blocked Gibbs sampler of Zhang et al. 2019, as a baseline, on the same finite model as ours."""

import numpy as np
from numpy.random import Generator

from bayesfiber.curves.fitting.nested_problem import NestedProblem
from bayesfiber.curves.sampler.state import State
from bayesfiber.curves.sampler.sweep import update_inner_concentration, update_outer_concentration


def blocked_gibbs(problem: NestedProblem, state: State, sweeps: int, rng: Generator) -> np.ndarray:
    """Draw all weights and atoms given the labels, then all labels given those; gives the scans' labels by sweep."""
    labels = np.empty((sweeps, len(problem.scans)), int)
    for sweep in range(sweeps):
        update_inner_concentration(state, problem.data, rng)
        update_outer_concentration(state, problem.data, rng)
        state = problem.draw_state(problem.draw_parameters(state, rng), rng)
        labels[sweep] = state.labels.scan
    return labels
