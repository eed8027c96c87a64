"""The mixture of rounded Gaussians for streamline counts (Canale and Dunson 2011)."""

from dataclasses import KW_ONLY, asdict, dataclass
from typing import TYPE_CHECKING

import xarray as xr

from bayesfiber.core.errors import check_at_least
from bayesfiber.curves.fitting.count_fit import CountFit
from bayesfiber.curves.fitting.count_problem import CountProblem, Counts
from bayesfiber.curves.fitting.counts import COUNT_PRIOR
from bayesfiber.curves.fitting.problem import record_of, relabel
from bayesfiber.posterior.driver import Model, Sampled
from bayesfiber.posterior.partition import point_partition
from bayesfiber.posterior.priors import GammaPrior, GaussianPrior
from bayesfiber.posterior.sampling import labelled

if TYPE_CHECKING:
    import pymc as pm


@dataclass(frozen=True)
class CountMixture(Model[Counts, CountFit]):
    """Clusters scans by their number of streamlines alone. Zero is a valid count.

    Parameters
    ----------
    prior : GaussianPrior
        Normal-gamma, in units of the counts' standard deviation.
    concentration : GammaPrior
    max_clusters : int
    """

    _: KW_ONLY
    prior: GaussianPrior = COUNT_PRIOR
    concentration: GammaPrior = GammaPrior()
    max_clusters: int = 20

    def __post_init__(self) -> None:
        check_at_least(2, max_clusters=self.max_clusters)

    def build(self, counts: Counts) -> "pm.Model":
        """Declare the mixture, for counts in a list or by scan name. ``count_mean`` and ``count_precision`` are ψ."""
        import pymc as pm

        from bayesfiber.posterior.distributions import declare_weights, rounded_mixture

        problem = CountProblem(self, counts)
        with pm.Model(coords=problem.coords) as model:
            concentration = pm.Gamma("concentration", self.concentration.shape, self.concentration.rate)
            weight = declare_weights("weight", concentration, dims=("cluster",))
            mean, sd = problem.kernel.declare("cluster")
            rounded_mixture("count", weight, mean, sd, observed=problem.kernel.counts, dims="scan")
        return model

    def meet(self, counts: Counts) -> CountProblem:
        return CountProblem(self, counts)

    def summarise(self, problem: CountProblem, counts: Counts, sampled: Sampled) -> CountFit:
        kept, scans = sampled.draws, {"scan": problem.coords["scan"]}
        cluster = point_partition(kept["label"].reshape(-1, len(problem.kernel.counts)))
        relabel(problem, kept, cluster, "label", "cluster")
        groups = {
            "posterior": labelled(kept, problem.dims, problem.coords),
            "observed_data": xr.Dataset({"count": ("scan", problem.kernel.counts)}, scans),
            **sampled.groups,
            "assignments": labelled(kept, {"label": ("scan",)}, scans).assign(cluster=("scan", cluster)),
        }
        return CountFit(groups, asdict(self) | {"sampling": record_of(sampled)})
