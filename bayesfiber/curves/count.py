"""The mixture of rounded Gaussians for streamline counts (Canale and Dunson 2011)."""

from dataclasses import KW_ONLY, asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import xarray as xr

from bayesfiber.core.errors import check_at_least
from bayesfiber.curves.fitting.count_fit import CountFit
from bayesfiber.curves.fitting.count_problem import CountProblem, Counts
from bayesfiber.curves.fitting.counts import COUNT_PRIOR
from bayesfiber.curves.fitting.problem import record_of, relabel
from bayesfiber.posterior.driver import Model, Sampled
from bayesfiber.posterior.partition import point_partition
from bayesfiber.posterior.priors import CUTS, WEIGHTS, GammaPrior, GaussianPrior, check_choices
from bayesfiber.posterior.sampling import labelled

if TYPE_CHECKING:
    import pymc as pm

    from bayesfiber.posterior.step import MixtureStep


@dataclass(frozen=True)
class CountMixture(Model[Counts, CountFit]):
    """Clusters scans by their number of streamlines alone. Zero is a valid count.

    Parameters
    ----------
    prior : GaussianPrior
        Normal-gamma, in units of the counts' standard deviation on the scale of the ``cuts``.
    concentration : GammaPrior
    max_clusters : int
    cuts : "log" or "even"
        A latent Gaussian is cut into counts at log(1 + k), or at k. Real counts are skewed, and suit the first.
    weights : "dirichlet" or "sticks"
        A symmetric Dirichlet, or truncated stick-breaking.

    Examples
    --------
    >>> bf.CountMixture().fit([0, 12, 950, 1010]).pmf()
    """

    _: KW_ONLY
    prior: GaussianPrior = COUNT_PRIOR
    concentration: GammaPrior = GammaPrior()
    max_clusters: int = 20
    cuts: str = "log"
    weights: str = "dirichlet"

    def __post_init__(self) -> None:
        check_at_least(2, max_clusters=self.max_clusters)
        check_choices(cuts=(self.cuts, CUTS), weights=(self.weights, WEIGHTS))

    @classmethod
    def paper(cls, **changes: Any) -> "CountMixture":
        """As in Zhang et al. 2019: stick-breaking weights, and even cut points."""
        return replace(cls(cuts="even", weights="sticks"), **changes)

    def build(self, counts: Counts) -> "pm.Model":
        """Declare the mixture, for counts in a list or by scan name. ``count_mean`` and ``count_precision`` are ψ."""
        import pymc as pm

        from bayesfiber.posterior.distributions import declare_weights, rounded_mixture

        problem = CountProblem(self, counts)
        with pm.Model(coords=problem.coords) as model:
            concentration = pm.Gamma("concentration", self.concentration.shape, self.concentration.rate)
            weight = declare_weights("weight", concentration, self.weights, dims=("cluster",))
            mean, sd = problem.kernel.declare("cluster")
            rounded_mixture("count", weight, mean, sd, self.cuts, observed=problem.kernel.counts, dims="scan")
        return model

    def meet(self, counts: Counts) -> CountProblem:
        return CountProblem(self, counts)

    def step(self, counts: Counts, model: "pm.Model | None" = None) -> "MixtureStep":
        """The fast sampler as a PyMC step method, for a model that extends ``build(counts)``."""
        from bayesfiber.posterior.step import mixture_step

        return mixture_step(self.meet(counts).propose, lambda: self.build(counts), model)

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
