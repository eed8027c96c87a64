"""Missing values, drawn given the rest of their profile and the family's other scans."""

import numpy as np
from numpy.random import Generator

from bayesfiber.along_tract.sampler.elimination import draw_solution, eliminate
from bayesfiber.along_tract.sampler.state import Gaps
from bayesfiber.core.kernel import kernel


@kernel
def draw_changes(
    residuals: np.ndarray, precision: np.ndarray, variance: np.ndarray, gaps: Gaps, rng: Generator
) -> np.ndarray:
    """Draw all the gaps of a profile at once, and bring ``residuals`` up to date. Gives each gap's change."""
    changes = np.empty(len(gaps.nodes))
    pull, weight = np.empty(len(gaps.band)), np.empty(len(gaps.band))
    for profile, tract in enumerate(gaps.tracts):
        entries = range(gaps.row_offsets[profile], gaps.row_offsets[profile + 1])
        for wave in range(len(pull)):
            pull[wave] = weight[wave] = 0.0
            for entry in entries:
                share = (
                    gaps.weights[entry] * precision[tract, gaps.band[wave], gaps.rows[entry]] / variance[tract, wave]
                )
                pull[wave] -= share * residuals[tract, wave, gaps.rows[entry]]
                weight[wave] += share * gaps.weights[entry]
        own = slice(gaps.offsets[profile], gaps.offsets[profile + 1])
        _draw_profile(gaps.basis[tract], gaps.nodes[own], pull, weight, changes[own], rng)
        for wave in range(len(pull)):
            change = 0.0
            for gap in range(own.start, own.stop):
                change += changes[gap] * gaps.basis[tract, gaps.nodes[gap], wave]
            for entry in entries:
                residuals[tract, wave, gaps.rows[entry]] += gaps.weights[entry] * change
    return changes


@kernel
def _draw_profile(
    basis: np.ndarray, nodes: np.ndarray, pull: np.ndarray, weight: np.ndarray, out: np.ndarray, rng: Generator
) -> None:
    size = len(nodes)
    system = np.zeros((size + 1, size + 1))
    for gap in range(size):
        linear = 0.0
        for wave in range(len(pull)):
            linear += basis[nodes[gap], wave] * pull[wave]
        system[size, gap] = linear
        for other in range(gap + 1):
            product = 0.0
            for wave in range(len(pull)):
                product += basis[nodes[gap], wave] * weight[wave] * basis[nodes[other], wave]
            system[gap, other] = product
    eliminate(system, 0, size)
    draw_solution(system, out, rng)
