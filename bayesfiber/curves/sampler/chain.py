"""Run a state forwards, alone or with hotter copies that help it between modes."""

import copy
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from bayesfiber.curves.sampler.atoms import LOG_DET, SIZE
from bayesfiber.curves.sampler.guide import learn, sweeps_to_lesson
from bayesfiber.curves.sampler.state import SWAP, Data, State, rebuild

Sweep = Callable[[State, Data, int, Generator], None]

REBUILD_EVERY, SWAP_EVERY = 100, 2
# Neighbouring powers of the likelihood this far apart swap about half the time, with some twenty atoms.
HEAT_STEP = 0.06


@dataclass
class Ladder:
    """The states of one chain under falling powers of the likelihood; the first is under the posterior itself."""

    states: list[State]
    data: Data
    sweep: Sweep
    rng: Generator
    done: int = 0

    @property
    def cold(self) -> State:
        """The state that is a draw from the posterior."""
        return self.states[0]

    def advance(self, sweeps: int) -> None:
        """Sweep every state, with swaps between neighbours (Geyer 1991)."""
        period = REBUILD_EVERY if len(self.states) == 1 else SWAP_EVERY
        while sweeps:
            to_lesson = sweeps_to_lesson(self.done)
            stretch = min(sweeps, period - self.done % period, to_lesson)
            self.done, sweeps = self.done + stretch, sweeps - stretch
            for state in self.states:
                self.sweep(state, self.data, stretch, self.rng)
                if self.done % REBUILD_EVERY == 0:
                    rebuild(state, self.data)
            if self.done % period == 0:
                self._swap()
            if stretch == to_lesson:
                learn(self.data.guide, len(self.data.points) + len(self.cold.labels.scan))

    def add_temperatures(self, total: int) -> None:
        """Grow the ladder to ``total`` states, each starting from the last."""
        while len(self.states) < total:
            self.states.append(copy.deepcopy(self.states[-1])._replace(tally=self.cold.tally))
            self.states[-1].heat[0] *= 1 - HEAT_STEP

    def _swap(self) -> None:
        # Even and odd pairs take turns, so a state travels the ladder steadily (Syed et al. 2022).
        for rung in range(self.done // SWAP_EVERY % 2, len(self.states) - 1, 2):
            cooler, hotter = self.states[rung : rung + 2]
            gain = log_evidence(hotter, self.data) - log_evidence(cooler, self.data)
            accepted = np.log(self.rng.random()) < (cooler.heat[0] - hotter.heat[0]) * gain
            cooler.tally[SWAP] += accepted, 1
            if accepted:
                cooler.heat[0], hotter.heat[0] = hotter.heat[0], cooler.heat[0]
                self.states[rung : rung + 2] = hotter, cooler


def log_evidence(state: State, data: Data) -> float:
    """The density of all fibers, given their labels."""
    size, log_det = state.labels.atoms[..., SIZE], state.labels.atoms[..., LOG_DET]
    return float((data.family.log_constant[size.astype(int)] - (data.family.dof + size) / 2 * log_det).sum())
