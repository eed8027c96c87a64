"""What the samplers, the step method and the fits need of a model once it has met its data."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.random import Generator

from bayesfiber.curves.fitting.gaussians import Parameters
from bayesfiber.curves.sampler.chain import Ladder
from bayesfiber.curves.sampler.state import MOVES, Data, State
from bayesfiber.posterior.diagnosis import Diagnosis, Finding, diagnose_draws
from bayesfiber.posterior.nuts import divergence_findings, run_nuts
from bayesfiber.posterior.partition import relabelling
from bayesfiber.posterior.sampling import Draws, Sampling, run_until_passed, sampling_record

if TYPE_CHECKING:
    import pymc as pm


class Problem(ABC):
    """A model with its data. Draws of parameters go by the declaration's names."""

    data: Data
    dims: Mapping[str, tuple[str, ...]]
    coords: Mapping[str, Any]
    warm_up: int = 300

    @abstractmethod
    def starts(self, generators: Sequence[Generator]) -> list[State]:
        """A state for each chain, far from the others."""

    @abstractmethod
    def sweep(self, state: State, data: Data, sweeps: int, rng: Generator) -> None:
        """Move the labels on."""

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
    def monitor(self, draws: Draws) -> xr.Dataset:
        """The label-free quantities."""

    @abstractmethod
    def findings(self, draws: Draws) -> list[Finding]:
        """What is wrong that a longer run would not mend."""

    @abstractmethod
    def log_density(self, parameters: Parameters) -> float:
        """The declaration's joint log density, on the parameters' own scales."""

    def data_for_chain(self) -> Data:
        """The data that one chain may use as its own."""
        return self.data._replace(guide=copy.deepcopy(self.data.guide))


@dataclass
class CurveChain:
    """One chain of a problem."""

    problem: Problem
    ladder: Ladder

    def advance(self, sweeps: int) -> None:
        """Move on, keeping nothing."""
        self.ladder.advance(sweeps)

    def draw(self) -> dict[str, Any]:
        """The present draw, with the count of each move so far."""
        return self.problem.observe(self.ladder.cold, self.ladder.rng) | {"tally": self.ladder.cold.tally.copy()}


@dataclass(frozen=True)
class Sampled:
    """A finished run: what ``observe`` kept, what is diagnosed, NUTS's statistics, and the ``sampling`` settings."""

    draws: Draws
    monitored: xr.Dataset
    sample_stats: xr.Dataset
    record: dict[str, Any]


def sample_fast(problem: Problem, sampling: Sampling, temperatures: int = 1) -> Sampled:
    """Run our sampler from dispersed starts until it passes or its budget is spent."""
    generators = sampling.generators()
    states = problem.starts(generators)
    partitions = {(state.labels.scan.tobytes(), state.labels.slot.tobytes()) for state in states}
    dispersed = len(partitions) > 1
    chains = []
    for state, rng in zip(states, generators, strict=True):
        ladder = Ladder([state], problem.data_for_chain(), problem.sweep, rng)
        ladder.add_temperatures(temperatures)
        chains.append(CurveChain(problem, ladder))
    monitored = xr.Dataset()

    def judge(draws: Draws) -> Diagnosis:
        nonlocal monitored
        monitored = problem.monitor(draws)
        return diagnose_draws(monitored, True)

    draws, effort = run_until_passed(chains, judge, sampling, problem.warm_up)
    tally = zip(MOVES, draws.pop("tally")[:, -1].sum(axis=0).tolist(), strict=True)
    record = sampling_record(sampling, effort, dispersed, problem.findings(draws))
    record["acceptance"] = {move: accepted / proposed for move, (accepted, proposed) in tally if proposed}
    return Sampled(draws, monitored, xr.Dataset(), record)


def sample_declaration(problem: Problem, model: "pm.Model", sampling: Sampling) -> Sampled:
    """Run NUTS from the same dispersed starts, and then draw the labels that the declaration sums out."""
    generators = sampling.generators()
    starts = [
        {name: _away_from_zero(name, values) for name, values in problem.draw_parameters(state, rng).items()}
        for state, rng in zip(problem.starts(generators), generators, strict=True)
    ]
    posterior, sample_stats, effort = run_nuts(model, sampling, initvals=starts, init="adapt_diag")
    draws: Draws = {name: posterior[name].values for name in problem.dims}
    observed = []
    for chain, draw in np.ndindex(sampling.chains, sampling.draws):
        parameters = {name: values[chain, draw] for name, values in draws.items()}
        state = problem.draw_state(parameters, generators[chain])
        observed.append(problem.observe(state, generators[chain], parameters))
    for name in observed[0]:
        values = np.array([kept[name] for kept in observed])
        draws[name] = values.reshape(sampling.chains, sampling.draws, *values.shape[1:])
    findings = [*problem.findings(draws), *divergence_findings(sample_stats)]
    record = sampling_record(sampling, effort, sampling.chains > 1, findings)
    return Sampled(draws, problem.monitor(draws), sample_stats.drop_vars("lp", errors="ignore"), record)


def relabel(problem: Problem, draws: Draws, reference: np.ndarray, labels: str, dim: str) -> np.ndarray:
    """Renumber ``dim`` in place so that each draw's ``labels`` follow the reference; gives each slot's new number."""
    renumbered = np.empty((*draws[labels].shape[:2], len(problem.coords[dim])), int)
    for at in np.ndindex(renumbered.shape[:2]):
        renumbered[at] = relabelling(reference, draws[labels][at], renumbered.shape[2])
        draws[labels][at] = renumbered[at][draws[labels][at]]
        for name, dims in problem.dims.items():
            if dim in dims:
                draws[name][at] = draws[name][at].take(np.argsort(renumbered[at]), axis=dims.index(dim))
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
