"""What the samplers, the step method and the fits need of a model once it has met its data."""

import copy
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.random import Generator

from bayesfiber.curves.fitting.gaussians import Parameters, dirichlet_log_density, gamma_log_density
from bayesfiber.curves.fitting.sticks import draw_sticks, put_in_stick_order, sticks_log_density, sweep_under_sticks
from bayesfiber.curves.sampler.chain import Ladder
from bayesfiber.curves.sampler.parameters import draw_weights
from bayesfiber.curves.sampler.state import MOVES, Data, State
from bayesfiber.posterior.diagnosis import Finding
from bayesfiber.posterior.driver import Problem, Sampled
from bayesfiber.posterior.partition import relabelling
from bayesfiber.posterior.priors import GammaPrior
from bayesfiber.posterior.sampling import Draws, Sampling

SWEEPS_BEFORE_STICKS = 50

Settings: TypeAlias = Any
"""A model, or the settings that its fit stored, as a problem reads them."""


class CurveProblem(Problem):
    """A model with its data. Draws of parameters go by the declaration's names."""

    model: Settings
    data: Data
    temperatures = 1

    @abstractmethod
    def starts(self, generators: Sequence[Generator]) -> list[State]:
        """A state for each chain, far from the others."""

    @abstractmethod
    def sweep(self, state: State, data: Data, sweeps: int, rng: Generator) -> None:
        """Move the labels on, under Dirichlet weights."""

    @abstractmethod
    def draw_parameters(self, state: State, rng: Generator) -> dict[str, Any]:
        """Weights and atoms, given the labels."""

    @abstractmethod
    def draw_state(self, parameters: Parameters, rng: Generator) -> State:
        """Labels, given weights and atoms."""

    @abstractmethod
    def observe(self, state: State, rng: Generator, parameters: Parameters | None = None) -> dict[str, Any]:
        """What is kept of one draw. Without ``parameters`` it draws those that it needs."""

    @abstractmethod
    def log_density(self, parameters: Parameters) -> float:
        """The declaration's joint log density, on the parameters' own scales."""

    def propose(self, parameters: Parameters, rng: Generator) -> dict[str, Any]:
        """The next draw, by a move that is reversible under the declaration's posterior."""
        state = self.draw_state(parameters, rng)
        self.move(state, self.data, 1, rng)
        return self.draw_parameters(state, rng)

    def move(self, state: State, data: Data, sweeps: int, rng: Generator) -> None:
        """Move the labels on, under the model's own weights."""
        if self.model.weights == "sticks":
            for _ in range(sweeps):
                sweep_under_sticks(self.sweep, state, data, rng)
        else:
            self.sweep(state, data, sweeps, rng)

    def draw_weights(self, counts: np.ndarray, concentration: float, rng: Generator) -> np.ndarray:
        """For each row of counts (..., slots)."""
        return (draw_sticks if self.model.weights == "sticks" else draw_weights)(counts, concentration, rng)

    def weights_log_prior(self, weight: np.ndarray, concentration: float, prior: GammaPrior) -> float:
        """Of a concentration, and of each row of weights (..., slots) given it."""
        density = sticks_log_density if self.model.weights == "sticks" else dirichlet_log_density
        return density(weight, concentration) + float(gamma_log_density(concentration, prior.shape, prior.rate))

    def data_for_chain(self) -> Data:
        """The data that one chain may use as its own."""
        return self.data._replace(guide=copy.deepcopy(self.data.guide))

    def chains(self, sampling: Sampling) -> list["CurveChain"]:
        generators = sampling.generators()
        states = self.starts(generators)
        self.dispersed = len({(state.labels.scan.tobytes(), state.labels.slot.tobytes()) for state in states}) > 1
        pairs = zip(states, generators, strict=True)
        ladders = [Ladder([state], self.data_for_chain(), self.move, rng) for state, rng in pairs]
        for ladder in ladders:
            if self.model.weights == "sticks":
                # A start that is far from the proposals' own posterior, or out of order, would refuse them all.
                self.sweep(ladder.cold, ladder.data, SWEEPS_BEFORE_STICKS, ladder.rng)
                put_in_stick_order(ladder.cold, ladder.data, ladder.rng)
            ladder.add_temperatures(self.temperatures)
        return [CurveChain(self, ladder) for ladder in ladders]

    def nuts_options(self, sampling: Sampling) -> dict[str, Any]:
        generators = sampling.generators()
        starts = [
            {name: _away_from_zero(name, values) for name, values in self.draw_parameters(state, rng).items()}
            for state, rng in zip(self.starts(generators), generators, strict=True)
        ]
        return {"initvals": starts, "init": "adapt_diag"}

    def completed(self, draws: Draws, sampling: Sampling) -> Draws:
        rng, shape, observed = np.random.default_rng([sampling.seed, 2]), (sampling.chains, sampling.draws), []
        for at in np.ndindex(shape):
            parameters = {name: values[at] for name, values in draws.items()}
            observed.append(self.observe(self.draw_state(parameters, rng), rng, parameters))
        stacked = {name: np.array([kept[name] for kept in observed]) for name in observed[0]}
        return draws | {name: values.reshape(*shape, *values.shape[1:]) for name, values in stacked.items()}


@dataclass
class CurveChain:
    """One chain of a problem."""

    problem: CurveProblem
    ladder: Ladder

    def advance(self, sweeps: int) -> None:
        """Move on, keeping nothing."""
        self.ladder.advance(sweeps)

    def draw(self) -> dict[str, Any]:
        """The present draw, with the count of each move so far."""
        return self.problem.observe(self.ladder.cold, self.ladder.rng) | {"tally": self.ladder.cold.tally.copy()}


def record_of(sampled: Sampled) -> dict[str, Any]:
    """The run's record, with the share of each move that our sampler accepted."""
    tally = sampled.draws.pop("tally")[:, -1].sum(axis=0).tolist() if "tally" in sampled.draws else []
    rates = {move: accepted / tried for move, (accepted, tried) in zip(MOVES, tally, strict=False) if tried}
    return sampled.record | {"acceptance": rates}


def relabel(problem: CurveProblem, draws: Draws, reference: np.ndarray, labels: str, dim: str) -> np.ndarray:
    """Renumber ``dim`` in place so that each draw's ``labels`` follow the reference; gives each slot's new number."""
    renumbered = np.empty((*draws[labels].shape[:2], len(problem.coords[dim])), int)
    for at in np.ndindex(renumbered.shape[:2]):
        renumbered[at] = relabelling(reference, draws[labels][at], renumbered.shape[2])
        draws[labels][at] = renumbered[at][draws[labels][at]]
    order = np.argsort(renumbered, axis=2)
    for name, dims in problem.dims.items():
        if dim in dims:
            others = [2 + axis for axis, other in enumerate(dims) if other != dim]
            draws[name] = np.take_along_axis(draws[name], np.expand_dims(order, others), 2 + dims.index(dim))
    return renumbered


def truncation_findings(occupied: np.ndarray, slots: int, items: int, what: str, option: str) -> list[Finding]:
    """A warning if more than 1% of draws use every slot, when there are items enough to use more."""
    full = float((occupied == slots).mean())
    if full <= 0.01 or slots >= items:
        return []
    reason = f"All {slots} {what} are in use in {full:.0%} of the draws, so the limit on them shapes the result."
    return [Finding("warn", reason, f"Raise the limit with {option}.")]


def _away_from_zero(name: str, values: np.ndarray) -> np.ndarray:
    if not name.endswith("weight"):
        return values
    return (values + 1e-3) / (values + 1e-3).sum(axis=-1, keepdims=True)
