"""Missing values, drawn given the rest of their profile and the subject's other scans."""

import math

import numpy as np
from numpy.random import Generator

from bayesfiber.along_tract.sampler.elimination import draw_solution, eliminate
from bayesfiber.along_tract.sampler.state import Data, State
from bayesfiber.core.kernel import kernel


@kernel
def draw_gaps(state: State, data: Data, rng: Generator) -> None:
    """Draw all the gaps of a profile at once, and bring its waves up to date."""
    most = data.basis.shape[1]
    deviation, precision = np.empty(most), np.empty(most)
    for profile in range(len(data.gap_scans)):
        scan, tract = data.gap_scans[profile], data.gap_tracts[profile]
        start, waves = data.offsets[tract], data.offsets[tract + 1] - data.offsets[tract]
        first, size = data.gap_offsets[profile], data.gap_offsets[profile + 1] - data.gap_offsets[profile]
        _given_other_scans(state, data, scan, tract, deviation, precision)
        system, change = np.empty((size + 1, size + 1)), np.empty(size)
        system[size, size] = 0.0
        for gap in range(size):
            node, linear = data.gap_nodes[first + gap], 0.0
            for wave in range(waves):
                linear -= data.basis[node, wave] * precision[wave] * deviation[wave]
            system[size, gap] = linear
            for other in range(gap + 1):
                other_node, product = data.gap_nodes[first + other], 0.0
                for wave in range(waves):
                    product += data.basis[node, wave] * precision[wave] * data.basis[other_node, wave]
                system[gap, other] = product
        eliminate(system, 0, size, size)
        draw_solution(system, 1.0, change, rng)
        for gap in range(size):
            state.gap[first + gap] += change[gap]
            for wave in range(waves):
                state.waves[start + wave, scan] += change[gap] * data.basis[data.gap_nodes[first + gap], wave]


@kernel
def _given_other_scans(
    state: State, data: Data, scan: int, tract: int, deviation: np.ndarray, precision: np.ndarray
) -> None:
    """How far each wave of a profile lies from its conditional mean, and its conditional precision."""
    subject, start = data.subject[scan], data.offsets[tract]
    others, waves = data.counts[tract, subject] - 1, data.offsets[tract + 1] - start
    for wave in range(waves):
        share = state.share[start + wave]
        spread, deviation[wave] = 1 + (others - 1) * share, 0.0
        for other in range(data.subject_offsets[subject], data.subject_offsets[subject + 1]):
            residual = state.waves[start + wave, other] - (0 if wave else math.sqrt(waves) * state.level[subject])
            for column in range(data.design.shape[1]):
                residual -= data.design[other, column] * state.coefficient[start + wave, column]
            deviation[wave] += residual * (1.0 if other == scan else -share / spread * data.present[tract, other])
        precision[wave] = spread / (state.variance[start + wave] * (1 - share) * (1 + others * share))
