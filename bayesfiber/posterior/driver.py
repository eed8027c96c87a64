"""The one way to fit: a model meets its data, our chains or NUTS sample it, and the model summarises the draws."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import xarray as xr

from bayesfiber.posterior.diagnosis import Diagnosis, Finding, diagnose_draws
from bayesfiber.posterior.fit import Fit
from bayesfiber.posterior.nuts import divergence_findings, run_nuts
from bayesfiber.posterior.sampling import Chain, Draws, Effort, Sampling, run_until_passed

if TYPE_CHECKING:
    import pymc as pm

Observed = TypeVar("Observed")
Result = TypeVar("Result", bound=Fit)


class Problem(ABC):
    """A model that has met its data. ``dims`` names the variables that its draws share with the declaration."""

    dims: Mapping[str, Sequence[str]]
    coords: Mapping[str, Any]
    defaults = Sampling()
    warm_up = 300
    # Whether the chains start apart. If not, a quantity that never moves proves nothing.
    dispersed = True

    def chains(self, sampling: Sampling) -> Sequence[Chain]:
        """Our sampler's, one for each of ``sampling.generators()``. A problem has these, or its own ``sample``."""
        raise NotImplementedError

    def sample(self, sampling: Sampling, judge: Callable[[Draws], Diagnosis]) -> tuple[Draws, Effort]:
        """Run our sampler until ``judge`` is content, or the budget is spent."""
        return run_until_passed(self.chains(sampling), judge, sampling, self.warm_up)

    @abstractmethod
    def monitor(self, draws: Draws) -> xr.Dataset:
        """The quantities to diagnose. Label switching must not touch them."""

    def nuts_options(self, sampling: Sampling) -> dict[str, Any]:
        """For ``pm.sample``. PyMC's jitter of ±1 is far too wide for most of our units."""
        return {"init": "adapt_diag", "target_accept": 0.9}

    def completed(self, draws: Draws, sampling: Sampling) -> Draws:
        """Draws of the declaration, with whatever else our chains keep, such as the labels that it sums out."""
        return draws

    def findings(self, draws: Draws) -> list[Finding]:
        """What is wrong that a longer run would not mend."""
        return []


@dataclass(frozen=True)
class Sampled:
    """A finished run. ``groups`` has ``monitored``, and NUTS's ``sample_stats``; a fit stores ``record``."""

    draws: Draws
    groups: dict[str, xr.Dataset]
    record: dict[str, Any]
    sampling: Sampling


class Model(ABC, Generic[Observed, Result]):
    """A frozen dataclass of settings, with a declaration, a problem for the samplers, and a summary."""

    @abstractmethod
    def build(self, data: Observed, /) -> "pm.Model":
        """Declare the model in PyMC."""

    @abstractmethod
    def meet(self, data: Observed, /) -> Problem:
        """Lay the data out for the samplers."""

    @abstractmethod
    def summarise(self, problem: Any, data: Observed, sampled: Sampled, /) -> Result:
        """Turn a run of the ``problem`` that ``meet`` gave into a fit."""

    def fit(
        self,
        data: Observed,
        /,
        *,
        seed: int = 0,
        chains: int = 4,
        draws: int | None = None,
        sampler: str = "fast",
        budget: int | None = None,
        jobs: int | None = None,
        **known: Any,
    ) -> Result:
        """Sample the posterior, until the diagnosis passes or each chain has run ``budget`` sweeps.

        Parameters
        ----------
        data, known
            What ``build`` takes.
        seed, chains, draws, jobs
            Each chain keeps ``draws`` draws. One seed gives one result, on any number of threads (``jobs``).
        sampler : {"fast", "nuts"}
            Our sampler, or NUTS on the declaration itself.

        Returns
        -------
        Fit
            The draws and their summaries. It can ``diagnose``, ``save`` and ``report`` itself.
        """
        options: dict[str, Any] = {
            "seed": seed,
            "chains": chains,
            "draws": draws,
            "sampler": sampler,
            "budget": budget,
            "jobs": jobs,
        }
        problem = self.meet(data, **known)
        sampling = replace(problem.defaults, **{name: value for name, value in options.items() if value is not None})
        return self.summarise(problem, data, sample_problem(problem, lambda: self.build(data, **known), sampling))


def sample_problem(problem: Problem, declare: Callable[[], "pm.Model"], sampling: Sampling) -> Sampled:
    """Run the sampler that ``sampling`` names."""
    groups, findings = {}, []

    def judge(draws: Draws) -> Diagnosis:
        groups["monitored"] = problem.monitor(draws)
        return diagnose_draws(groups["monitored"], dispersed=True)

    if sampling.sampler == "nuts":
        posterior, groups["sample_stats"], effort = run_nuts(declare(), sampling, **problem.nuts_options(sampling))
        draws = problem.completed({name: posterior[name].values for name in problem.dims}, sampling)
        findings = divergence_findings(groups["sample_stats"])
    else:
        draws, effort = problem.sample(sampling, judge)
    if "monitored" not in groups:
        groups["monitored"] = problem.monitor(draws)
    record = asdict(sampling) | asdict(effort) | {"dispersed": problem.dispersed}
    record["findings"] = [asdict(finding) for finding in (*problem.findings(draws), *findings)]
    del record["jobs"]
    return Sampled(draws, groups, record, sampling)
