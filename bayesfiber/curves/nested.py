"""The nested Dirichlet process over scans and their fibers (Zhang, Descoteaux and Dunson 2019)."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesfiber.core.errors import InputError, check_at_least
from bayesfiber.curves.distances import scan_distances
from bayesfiber.curves.fitting.counts import COUNT_PRIOR, CountKernel
from bayesfiber.curves.fitting.nested_fit import NestedFit
from bayesfiber.curves.fitting.nested_problem import NestedProblem
from bayesfiber.curves.fitting.nested_summary import summarise_scans
from bayesfiber.curves.fitting.scaling import Scaling
from bayesfiber.curves.fitting.unsampled import split_sample
from bayesfiber.curves.scans import Scans
from bayesfiber.posterior.driver import Model, Sampled
from bayesfiber.posterior.priors import CUTS, WEIGHTS, GammaPrior, GaussianPrior, check_choices
from bayesfiber.shape.features import check_components
from bayesfiber.shape.space import ShapeFeatures

if TYPE_CHECKING:
    import pymc as pm

    from bayesfiber.posterior.step import MixtureStep

ScanData = Scans | Mapping[str, ShapeFeatures]


@dataclass(frozen=True)
class NestedMixture(Model[ScanData, NestedFit]):
    """Clusters scans by their whole distribution of fibers, and fibers within each cluster.

    Parameters
    ----------
    components : sequence of "shape", "translation", "rotation"
    counts : bool
        Whether each scan's number of streamlines also speaks to its cluster.
    shared_atoms : bool
        Whether all clusters weigh one set of Gaussians, so that a sub-bundle is the same one in every scan
        (Denti et al. 2023). Otherwise each cluster pays for its own, and only large differences part scans.
    fusion : float or None
        Clusters are fused while they differ no more than a person's visits seem to. A larger value fuses more, and
        None leaves the mixture's own clusters.
    prior, count_prior
        Of the Gaussians over fibers, in units of their spread within a sub-bundle, and over counts. By default the
        former's ``mean_weight`` is scaled to the data.
    concentration, fiber_concentration
        Priors of the paper's α, over scans, and β, over fibers.
    max_clusters, max_components : int, optional
        The paper's K and L. By default K is the number of scans, from 10 to 100, and L is 16, and one more for
        every 100 fibers, up to 30, or 60 if shared.
    max_sampled : int or None
        Past this many fibers in all, the chains run on an even sample of each scan, of at least 20. The atoms of the
        rest are predicted, and they count in the shares. Distances use all fibers.
    temperatures : int
        More than 1 runs parallel tempering, at that many times the cost.
    weights : "dirichlet" or "sticks"
        Symmetric Dirichlets, or truncated stick-breaking, which needs ``shared_atoms=False``.
    z_scores : bool
        Whether each feature is in units of its SD over all fibers.
    cuts : "log" or "even"
        As in ``CountMixture``.

    Examples
    --------
    >>> fit = bf.NestedMixture().fit(bf.Scans.from_tractograms(tracts), seed=1)
    >>> fit.labels, fit.distances
    """

    components: Sequence[str] = ("shape", "translation")
    _: KW_ONLY
    counts: bool = False
    shared_atoms: bool = True
    fusion: float | None = 1.0
    prior: GaussianPrior | None = None
    count_prior: GaussianPrior = COUNT_PRIOR
    concentration: GammaPrior = GammaPrior()
    fiber_concentration: GammaPrior = GammaPrior()
    max_clusters: int | None = None
    max_components: int | None = None
    max_sampled: int | None = 4000
    temperatures: int = 1
    weights: str = "dirichlet"
    z_scores: bool = False
    cuts: str = "log"

    def __post_init__(self) -> None:
        object.__setattr__(self, "components", check_components(self.components))
        check_at_least(2, max_clusters=self.max_clusters, max_components=self.max_components)
        check_at_least(1, max_sampled=self.max_sampled, temperatures=self.temperatures)
        check_at_least(0, fusion=self.fusion)
        check_choices(cuts=(self.cuts, CUTS), weights=(self.weights, WEIGHTS))
        if self.shared_atoms and self.weights == "sticks":
            raise InputError("Stick-breaking weights need each cluster's own atoms. Give shared_atoms=False.")

    @classmethod
    def paper(cls, **changes: Any) -> "NestedMixture":
        """As in Zhang et al. 2019: 9 clusters of 15 own atoms, stick-breaking, z-scores, even cut points, no fusion.

        The authors also subtract each scan's mean position: give ``Scans.from_tractograms`` ``register="centre"``.
        """
        written = cls(
            shared_atoms=False,
            fusion=None,
            prior=GaussianPrior(scatter=1.0, mean_weight=1.0),
            max_clusters=9,
            max_components=15,
            weights="sticks",
            z_scores=True,
            cuts="even",
        )
        return replace(written, **changes)

    def build(self, scans: ScanData) -> "pm.Model":
        """Declare the nested mixture, on scaled features. A scan is one observation.

        ``cluster_weight`` is the paper's π* and ``weight`` its w*. With counts, ``count`` is declared first and
        ``features`` given it, so the two log densities add up to the scan's.
        """
        import pymc as pm

        from bayesfiber.posterior import distributions as declared

        problem = self.meet(scans)
        features, present = problem.padded()
        with pm.Model(coords=problem.coords) as model:
            concentration = pm.Gamma("concentration", self.concentration.shape, self.concentration.rate)
            cluster_weight = declared.declare_weights("cluster_weight", concentration, self.weights, dims=("cluster",))
            within = pm.Gamma("fiber_concentration", self.fiber_concentration.shape, self.fiber_concentration.rate)
            weight = declared.declare_weights("weight", within, self.weights, dims=("cluster", "component"))
            mean, root = declared.declare_gaussians(problem.prior, problem.scaling.sizes, dims=problem.atom_dims)
            log_weight = pm.math.log(cluster_weight)
            if self.counts:
                kernel, counts = problem.count_kernel.declare("cluster"), problem.count_kernel.counts
                count = declared.rounded_mixture(
                    "count", cluster_weight, *kernel, self.cuts, observed=counts, dims="scan"
                )
                log_weight = log_weight + declared.rounded_log_mass(count[:, None], *kernel, self.cuts)
            declared.nested_gaussian_mixture(
                "features",
                log_weight,
                weight,
                mean,
                root,
                present,
                observed=features,
                dims=("scan", "fiber", "feature"),
            )
        return model

    def summarise(self, problem: NestedProblem, scans: ScanData, sampled: Sampled) -> NestedFit:
        return summarise_scans(problem, scans if isinstance(scans, Scans) else Scans(scans), sampled)

    def step(self, scans: ScanData, model: "pm.Model | None" = None) -> "MixtureStep":
        """The fast sampler as a PyMC step method, for a model that extends ``build(scans)``."""
        from bayesfiber.posterior.step import mixture_step

        return mixture_step(self.meet(scans).propose, lambda: self.build(scans), model)

    def shares(self, scans: ScanData, model: "pm.Model | None" = None) -> "pm.Deterministic":
        """Add ``share`` (scan, component) to a built model: the expected share of each scan's fibers in each atom."""
        import pymc as pm

        from bayesfiber.posterior.distributions import expected_shares, root_from

        model, problem = pm.modelcontext(model), self.meet(scans)
        root = root_from(model["precision"], model.named_vars.get("coupling"), problem.scaling.sizes)
        share = expected_shares(*problem.padded(), model["cluster_weight"], model["weight"], model["mean"], root)
        return pm.Deterministic("share", share, model=model, dims=("scan", "component"))

    def meet(self, scans: ScanData) -> NestedProblem:
        scans = scans if isinstance(scans, Scans) else Scans(scans)
        each = list(scans.features.values())
        unscaled = [one.matrix(self.components)[one.distinct.first] for one in each]
        pooled = np.concatenate(unscaled)
        scaling = Scaling.learn(pooled, self.components, scans.space.coefficients)
        scaling = scaling.by_feature(pooled.std(axis=0)) if self.z_scores else scaling.local(unscaled)
        points, unsampled = split_sample([scaling.apply(one, one.distinct.first) for one in each], self.max_sampled)
        counts = CountKernel.scaled_to(list(scans.counts.values()), self.count_prior, self.cuts)
        distances = scan_distances(list(scans.curves.values()), scans.registration.method) if self.fusion else None
        return NestedProblem(self, list(scans.curves), points, counts, scaling, unsampled, distances)
