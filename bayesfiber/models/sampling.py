"""Run chains, by our samplers or by NUTS, until they pass their diagnosis or reach their budget."""

import logging
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesfiber.core.errors import InputError
from bayesfiber.core.parallel import map_threads, worker_count
from bayesfiber.core.progress import stage
from bayesfiber.posterior.diagnosis import Diagnosis, Finding
from bayesfiber.posterior.generations import group_of, import_arviz

if TYPE_CHECKING:
    import pymc as pm

Draws = dict[str, np.ndarray]
"""Arrays by name, each with leading axes (chain, draw)."""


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
        for name, least in (("seed", 0), ("chains", 1), ("draws", 10), ("budget", 1)):
            if getattr(self, name) < least:
                raise InputError(f"{name} is {getattr(self, name)}. Give {least} or more.")
        worker_count(self.jobs)

    @classmethod
    def given(cls, defaults: "Sampling | None" = None, **options: Any) -> "Sampling":
        """A model's ``defaults``, with each option that is not None in its place."""
        return replace(defaults or cls(), **{name: value for name, value in options.items() if value is not None})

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
    chains: Sequence[Chain], judge: Callable[[Draws], Diagnosis], sampling: Sampling, warm_up: int
) -> tuple[Draws, Effort]:
    """Sample in rounds that each double the span of the kept draws, so that memory stays the same.

    ``judge`` should hold only findings that a longer run could mend. The budget counts sweeps, not seconds, so
    one seed gives one result on any machine. The first round always runs.
    """
    start = time.perf_counter()
    with stage("Warming up"):
        map_threads(lambda chain: chain.advance(warm_up), chains, sampling.jobs)
    thin, sweeps = 1, warm_up + sampling.draws
    draws = _sample_round(chains, sampling.draws, thin, sampling.jobs)
    while True:
        passed = judge(draws).verdict == "ok"
        # The later half of the old span stays, thinned to match; the earlier half joins the warm-up.
        kept = sampling.draws // 4
        more = (sampling.draws - kept) * thin * 2
        if passed or len(chains) == 1 or sweeps + more > sampling.budget:
            stopped = "passed" if passed else "draws" if len(chains) == 1 else "budget"
            return draws, Effort(sweeps, thin, time.perf_counter() - start, stopped)
        thin, sweeps = thin * 2, sweeps + more
        fresh = _sample_round(chains, sampling.draws - kept, thin, sampling.jobs)
        draws = {name: np.concatenate([draws[name][:, 1 - 2 * kept :: 2], fresh[name]], axis=1) for name in fresh}


def _sample_round(chains: Sequence[Chain], count: int, thin: int, jobs: int | None) -> Draws:
    draws: Draws = {}
    with stage(f"Sampling {count * thin:,} sweeps a chain", count * len(chains)) as advance:

        def fill(position: int, first: int, last: int) -> None:
            for index in range(first, last):
                chains[position].advance(thin)
                for name, values in chains[position].draw().items():
                    values = np.asarray(values)
                    if name not in draws:
                        draws.setdefault(name, np.empty((len(chains), count, *values.shape), values.dtype))
                    draws[name][position, index] = values
            advance(last - first)

        # Short stretches keep the chains level and let Ctrl-C through.
        stretch = max(1, 200 // thin)
        with threadpool_limits(1):
            for first in range(0, count, stretch):
                last = min(first + stretch, count)
                map_threads(lambda at, a=first, b=last: fill(at, a, b), range(len(chains)), jobs)  # type: ignore[misc]
    return draws


def run_nuts(model: "pm.Model", sampling: Sampling, **options: Any) -> tuple[xr.Dataset, xr.Dataset, Effort]:
    """Sample a declaration itself; gives the posterior, the sampler's statistics and the effort."""
    import_arviz()
    import pymc as pm

    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    tune = options.pop("tune", min(sampling.draws, 1000))
    try:
        with stage("Compiling the model and sampling with NUTS"):
            idata = pm.sample(
                sampling.draws,
                tune=tune,
                chains=sampling.chains,
                cores=min(worker_count(sampling.jobs), sampling.chains),
                random_seed=sampling.seed,
                model=model,
                progressbar=False,
                compute_convergence_checks=False,
                **options,
            )
    finally:
        logger.setLevel(level)
    seconds = float(idata["posterior"].attrs.get("sampling_time", np.nan))
    effort = Effort(tune + sampling.draws, 1, seconds, "draws")
    return group_of(idata, "posterior"), group_of(idata, "sample_stats"), effort


def divergence_findings(sample_stats: xr.Dataset) -> list[Finding]:
    """A warning if NUTS diverged."""
    count = int(sample_stats["diverging"].sum()) if "diverging" in sample_stats else 0
    advice = "Use the fast sampler, or sample the declaration with a higher target_accept."
    return [Finding("warn", f"NUTS diverged in {count:,} draws.", advice)] if count else []


def sampling_record(
    sampling: Sampling, effort: Effort, dispersed: bool, findings: Sequence[Finding] = ()
) -> dict[str, Any]:
    """The ``sampling`` entry of a fit's settings, from which it is diagnosed again after loading."""
    record = asdict(sampling) | asdict(effort)
    del record["jobs"]
    return record | {"dispersed": bool(dispersed), "findings": [asdict(finding) for finding in findings]}


def labelled(draws: Draws, dims: Mapping[str, Sequence[str]], coords: Mapping[str, Any]) -> xr.Dataset:
    """The arrays named in ``dims``, as a dataset with dims (chain, draw, ...)."""
    dataset = xr.Dataset({name: (("chain", "draw", *inner), draws[name]) for name, inner in dims.items()})
    return dataset.assign_coords(
        {dim: np.asarray(coords[str(dim)]) if dim in coords else np.arange(size) for dim, size in dataset.sizes.items()}
    )
