"""Place a new scan among the clusters of a fitted nested mixture, leaving the fitted scans where each draw has them."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from bayesfiber.curves.fitting.gaussians import Parameters
from bayesfiber.curves.fitting.nested_problem import NestedProblem
from bayesfiber.curves.sampler.sweep import settle_last_scan
from bayesfiber.posterior.partition import overlap

PROPOSALS = 12


def placement_probabilities(
    problem: NestedProblem, draws: Sequence[Parameters], reported: np.ndarray, rng: Generator
) -> np.ndarray:
    """The chance of each reported cluster, and last of a new one, for the last scan of ``problem``."""
    votes = np.zeros(reported.max() + 2)
    for draw in draws:
        known = draw["scan_label"]
        alone = np.setdiff1d(np.arange(problem.clusters), known)[0]
        slots = np.append(draw["fiber_label"], np.zeros(len(problem.scans[-1]), int))
        state = problem.state_at(np.append(known, alone), slots, draw)
        settle_last_scan(state, problem.data, PROPOSALS * len(np.unique(known)), rng)
        fused = problem.fusion(state.labels.scan, rng)
        if fused[-1] in fused[:-1]:
            members = overlap(fused[:-1], reported)[fused[-1]]
            votes[:-1] += members / members.sum()
        else:
            votes[-1] += 1
    return votes / len(draws)
