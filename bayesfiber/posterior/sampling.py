"""Run our samplers' chains until they pass their diagnosis or reach their budget."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Protocol

import numpy as np
import xarray as xr
from threadpoolctl import ThreadpoolController

from bayesfiber.core.errors import InputError, check_at_least
from bayesfiber.core.parallel import blocks, map_threads
from bayesfiber.core.progress import stage
from bayesfiber.posterior.diagnosis import Diagnosis

Draws = dict[str, np.ndarray]
"""Arrays by name, each with leading axes (chain, draw)."""

Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]
_mapper: ContextVar[Mapper | None] = ContextVar("mapper", default=None)


@dataclass(frozen=True)
class Sampling:
    """How to sample. ``draws`` are kept, and ``budget`` caps the sweeps that are run, both for each chain."""

    seed: int = 0
    chains: int = 4
    draws: int = 500
    sampler: str = "fast"
    budget: int = 16_000
    jobs: int | None = None

    def __post_init__(self) -> None:
        if self.sampler not in ("fast", "nuts"):
            raise InputError(f"There is no sampler {self.sampler!r}. Choose fast or nuts.")
        check_at_least(0, seed=self.seed)
        check_at_least(1, chains=self.chains, budget=self.budget, jobs=self.jobs)
        check_at_least(10, draws=self.draws)

    def generators(self) -> list[np.random.Generator]:
        """One independent stream for each chain."""
        return np.random.default_rng(self.seed).spawn(self.chains)


@dataclass(frozen=True)
class Effort:
    """What a run took. ``stopped`` is "passed", "budget", or "draws" where the length was fixed."""

    sweeps: int
    thin: int
    seconds: float
    stopped: str


class Chain(Protocol):
    """A sampler's state, with its own generator."""

    def advance(self, sweeps: int) -> None:
        """Move on, keeping nothing."""

    def draw(self) -> Mapping[str, np.ndarray | float]:
        """The present state, as arrays that later sweeps leave alone."""


def run_until_passed(
    chains: Sequence[Chain],
    judge: Callable[[Draws], Diagnosis],
    sampling: Sampling,
    warm_up: int,
    hopeless: Callable[[Draws], bool] = lambda draws: False,
) -> tuple[Draws, Effort]:
    """Sample in rounds that each double the span of the kept draws, so that memory stays the same.

    ``judge`` should hold only findings that a longer run could mend. The budget counts sweeps, not seconds, so
    one seed gives one result on any machine. The first round always runs. Draws that are ``hopeless`` end the run.
    """
    start = time.perf_counter()
    chains = list(chains)
    with stage("Warming up (a first run also compiles the sampler, which takes a minute)"):
        _step_all(chains, 0, warm_up, sampling.jobs)
    thin, sweeps = 1, warm_up + sampling.draws
    draws = _sample_round(chains, sampling.draws, thin, sampling.jobs)
    while True:
        passed = judge(draws).verdict == "ok"
        # The later half of the old draws stays, thinned to match; the earlier half joins the warm-up.
        kept = sampling.draws // 4
        more = (sampling.draws - kept) * thin * 2
        if passed or len(chains) == 1 or sweeps + more > sampling.budget or hopeless(draws):
            stopped = "passed" if passed else "draws" if len(chains) == 1 else "budget"
            return draws, Effort(sweeps, thin, time.perf_counter() - start, stopped)
        thin, sweeps = thin * 2, sweeps + more
        fresh = _sample_round(chains, sampling.draws - kept, thin, sampling.jobs)
        draws = {name: np.concatenate([draws[name][:, 1 - 2 * kept :: 2], fresh[name]], axis=1) for name in fresh}


@contextmanager
def chains_run_by(mapper: Mapper) -> Iterator[None]:
    """Within this block chains are stepped by ``mapper``, such as a cluster's, and not on local threads."""
    token = _mapper.set(mapper)
    try:
        yield
    finally:
        _mapper.reset(token)


def _sample_round(chains: list[Any], count: int, thin: int, jobs: int | None) -> Draws:
    draws: Draws = {}
    # Short stretches keep the chains level and let Ctrl-C through.
    stretches = blocks(count, max(1, 200 // thin))
    with stage(f"Sampling {count * thin:,} sweeps a chain", len(stretches)) as advance:
        for stretch in stretches:
            for position, kept in enumerate(_step_all(chains, stretch.stop - stretch.start, thin, jobs)):
                for name, values in kept.items():
                    if name not in draws:
                        draws[name] = np.empty((len(chains), count, *values.shape[1:]), values.dtype)
                    draws[name][position, stretch] = values
            advance(1)
    return draws


def _step_all(chains: list[Any], count: int, thin: int, jobs: int | None) -> list[Draws]:
    step, mapper = partial(_step, count=count, thin=thin), _mapper.get()
    with _blas().limit(limits=1):
        results = mapper(step, chains) if mapper else map_threads(step, chains, jobs)
    # A chain that ran in another process comes back as a copy.
    chains[:] = [chain for chain, _ in results]
    return [kept for _, kept in results]


def _step(chain: Chain, count: int, thin: int) -> tuple[Chain, Draws]:
    """Keep ``count`` draws, ``thin`` sweeps apart; with a count of 0, just run ``thin`` sweeps."""
    kept = []
    for _ in range(max(count, 1)):
        chain.advance(thin)
        kept += [chain.draw()] if count else []
    return chain, {name: np.array([draw[name] for draw in kept]) for name in (kept[0] if kept else ())}


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


def labelled(draws: Draws, dims: Mapping[str, Sequence[str]], coords: Mapping[str, Any]) -> xr.Dataset:
    """The arrays named in ``dims``, as a dataset with dims (chain, draw, ...)."""
    dataset = xr.Dataset({name: (("chain", "draw", *inner), draws[name]) for name, inner in dims.items()})
    return dataset.assign_coords(
        {dim: np.asarray(coords[str(dim)]) if dim in coords else np.arange(size) for dim, size in dataset.sizes.items()}
    )
