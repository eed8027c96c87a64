"""Which connections vary with a term, when one that does makes it likelier for the others of its regions."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, asdict, dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bayesfiber.core.errors import InputError
from bayesfiber.networks.fit import NetworkFit, summaries_of
from bayesfiber.networks.sampler import LEAST_SLAB, SLAB_SHAPE, NetworkChain, Priors
from bayesfiber.networks.study import NetworkStudy, fit_connections, prepare_networks
from bayesfiber.networks.tables import ScanNetworks
from bayesfiber.posterior.driver import Model, Problem, Sampled
from bayesfiber.posterior.sampling import Draws, Sampling, labelled
from bayesfiber.studies.bootstrap import Estimates, normal_scores
from bayesfiber.studies.comparison import Comparison, comparison_of
from bayesfiber.studies.study import Question

if TYPE_CHECKING:
    import pymc as pm


@dataclass(frozen=True)
class NetworkModel(Model[ScanNetworks, NetworkFit]):
    """Each connection's effect is slight or marked, and the odds of a marked one depend on its two regions.

    The data of the model are the z-scores of the robust regressions that `network_test` fits, so it allows for unequal
    variances, repeated scans and families in the same way. Scales are in standard errors.

    Parameters
    ----------
    formula, term, reference_levels, family_column, compare
        As in `network_test`. The term has one column.
    probability
        That the band holds the effects of all connections at once.
    slight_scale
        The standard deviation of slight effects.
    base_odds, region_scale
        The prior mean of the log odds of a marked effect, and the standard deviation of a region's addition to them.

    Examples
    --------
    >>> bf.NetworkModel("count ~ group + age").fit(bf.load_networks("networks.csv"), seed=1).connections
    """

    formula: str
    _: KW_ONLY
    term: str | None = None
    reference_levels: Mapping[str, str] = field(default_factory=dict)
    family_column: str | None = None
    compare: str | None = None
    probability: float = 0.95
    slight_scale: float = 1.0
    base_odds: float = -6.0
    region_scale: float = 1.5

    def __post_init__(self) -> None:
        if not (0 < self.probability < 1 and 0 < self.slight_scale < LEAST_SLAB and self.region_scale > 0):
            raise InputError(
                f"Give a probability between 0 and 1, a slight_scale between 0 and {LEAST_SLAB:g}, and a positive "
                "region_scale."
            )

    def build(self, networks: ScanNetworks) -> "pm.Model":
        """Declare the model, with the effects integrated out: given its class, a z-score is normal about 0."""
        import pymc as pm

        problem = self.meet(networks)
        first, second = problem.ends
        with pm.Model(coords=problem.coords) as model:
            base = pm.Normal("base", self.base_odds, problem.priors.base_scale)
            region = pm.Normal("region_odds", 0, self.region_scale, dims="region")
            slab = pm.Pareto("marked_scale", SLAB_SHAPE, LEAST_SLAB)
            marked = pm.math.sigmoid(base + region[first] + region[second])
            sd = pm.math.sqrt(1 + pm.math.stack([self.slight_scale, slab]) ** 2)
            weight = pm.math.stack([1 - marked, marked], axis=1)
            pm.NormalMixture("z", weight, np.zeros(2), sd, observed=problem.z, dims="connection")
        return model

    def meet(self, networks: ScanNetworks) -> "NetworkProblem":
        question = Question(self.formula, self.term, self.reference_levels, self.family_column)
        comparison = comparison_of(prepare_networks(networks, question), self.compare)
        if len(comparison.study.tested) > 1:
            raise InputError(
                f"{comparison.study.term} has several columns, and the Bayesian model of networks takes one. Compare "
                "two levels by --where, or leave out --method bayes."
            )
        estimates = fit_connections(comparison, lambda terms: None, None)[0]
        return NetworkProblem(comparison, estimates, Priors(self.slight_scale, self.base_odds, self.region_scale))

    def summarise(self, problem: "NetworkProblem", networks: ScanNetworks, sampled: Sampled) -> NetworkFit:
        groups = sampled.groups | {
            "posterior": labelled(sampled.draws, problem.dims, problem.coords),
            "observed_data": xr.Dataset({"z": ("connection", problem.z)}, {"connection": problem.coords["connection"]}),
        }
        settings = asdict(self) | {"term": problem.comparison.study.term, "sampling": sampled.record}
        tables, words = summaries_of(problem.comparison, problem.estimates, groups, settings)
        return NetworkFit(groups | tables, settings | words)


class NetworkProblem(Problem):
    """The z-scores of the connections that can be tested."""

    defaults, warm_up = Sampling(budget=8000), 200

    def __init__(self, comparison: Comparison[NetworkStudy], estimates: Estimates, priors: Priors) -> None:
        self.comparison, self.estimates, self.priors = comparison, estimates, priors
        regions, tested = comparison.study.regions, np.isfinite(estimates.statistic)
        self.z = normal_scores(estimates.statistic, estimates.freedom)[tested]
        self.ends = np.stack(np.triu_indices(len(regions), 1))[:, tested]
        self.dims = {"base": (), "region_odds": ("region",), "marked_scale": ()}
        self.coords = {"region": np.array(regions), "connection": np.flatnonzero(tested)}

    def chains(self, sampling: Sampling) -> list[NetworkChain]:
        regions = len(self.coords["region"])
        return [NetworkChain(self.z, self.ends, regions, self.priors, rng) for rng in sampling.generators()]

    def monitor(self, draws: Draws) -> xr.Dataset:
        return labelled(draws, self.dims, self.coords)
