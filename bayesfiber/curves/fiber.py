"""The product-kernel mixture of fibers (Zhang, Descoteaux and Dunson 2019)."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import wraps
from typing import TYPE_CHECKING, Any

from bayesfiber.core.errors import check_at_least
from bayesfiber.curves.fitting.fiber_fit import FiberFit
from bayesfiber.curves.fitting.fiber_problem import FiberProblem
from bayesfiber.curves.fitting.fiber_summary import summarise_fibers
from bayesfiber.curves.fitting.fusion import THRESHOLD
from bayesfiber.posterior.driver import Model, Sampled
from bayesfiber.posterior.priors import WEIGHTS, GammaPrior, GaussianPrior, check_choices
from bayesfiber.shape.features import COMPONENTS, check_components
from bayesfiber.shape.space import ShapeFeatures

if TYPE_CHECKING:
    import pymc as pm

    from bayesfiber.posterior.step import MixtureStep

# With this many degrees of freedom the Gaussians are of like size, and chains pass freely between tilings of a bundle.
FIBER_PRIOR = GaussianPrior(scatter=2.0, mean_weight=0.1, extra_dof=17.0)


@dataclass(frozen=True)
class FiberMixture(Model[ShapeFeatures, FiberFit]):
    """Clusters the streamlines of one tractogram into bundles, which join the pieces of Gaussians that touch.

    Parameters
    ----------
    components : sequence of "shape", "translation", "rotation"
        The parts of a fiber that count. Each has its own covariance in each Gaussian.
    prior, concentration
        Of the Gaussians, and of the paper's α.
    max_components : int, optional
        The paper's K; by default 20, and one more for every 20 fibers.
    max_fibers : int or None
        Past this many distinct fibers the chains run on a random subset, and the rest are predicted.
    subset : int, optional
        The seed that chooses that subset. By default it is the seed of ``fit``, and 0 in ``build`` and ``step``.
    fusion : float or None
        How firmly groups of fibers must touch to be one bundle. A larger value gives more bundles, and with None
        each Gaussian is one.
    temperatures : int
        More than 1 runs parallel tempering, at that many times the cost.
    weights : "dirichlet" or "sticks"
        A symmetric Dirichlet, or truncated stick-breaking.
    z_scores : bool
        Whether each feature has its own scale. Otherwise each of the ``components`` has one.

    Examples
    --------
    >>> tracts = bf.sample_bundles()
    >>> bf.FiberMixture().fit(bf.ShapeSpace.learn(tracts).transform(tracts), seed=1).clusters
    """

    components: Sequence[str] = COMPONENTS
    _: KW_ONLY
    prior: GaussianPrior = FIBER_PRIOR
    concentration: GammaPrior = GammaPrior()
    max_components: int | None = None
    max_fibers: int | None = 800
    subset: int | None = None
    fusion: float | None = THRESHOLD
    temperatures: int = 1
    weights: str = "dirichlet"
    z_scores: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "components", check_components(self.components))
        check_at_least(2, max_components=self.max_components, max_fibers=self.max_fibers)
        check_at_least(1, temperatures=self.temperatures)
        check_at_least(0, fusion=self.fusion, subset=self.subset)
        check_choices(weights=(self.weights, WEIGHTS))

    @classmethod
    def paper(cls, **changes: Any) -> "FiberMixture":
        """As in Zhang et al. 2019: z-scores, their vague prior, Dirichlet weights, and each Gaussian a cluster."""
        return replace(cls(prior=GaussianPrior(scatter=0.5, mean_weight=1.0), fusion=None, z_scores=True), **changes)

    @wraps(Model.fit)
    def fit(self, features: ShapeFeatures, /, *, seed: int = 0, **options: Any) -> FiberFit:
        check_at_least(0, seed=seed)
        return Model.fit(replace(self, subset=seed) if self.subset is None else self, features, seed=seed, **options)

    def build(self, features: ShapeFeatures) -> "pm.Model":
        """Declare the mixture, on scaled features.

        ``weight`` is the paper's π. ``mean``, ``precision`` and ``coupling`` hold each component's θ.
        """
        import pymc as pm

        from bayesfiber.posterior.distributions import declare_gaussians, declare_weights, gaussian_mixture

        problem = FiberProblem(self, features)
        with pm.Model(coords=problem.coords) as model:
            concentration = pm.Gamma("concentration", self.concentration.shape, self.concentration.rate)
            weight = declare_weights("weight", concentration, self.weights, dims=("component",))
            mean, root = declare_gaussians(self.prior, problem.scaling.sizes, dims=("component",))
            gaussian_mixture("features", weight, mean, root, observed=problem.points, dims=("fiber", "feature"))
        return model

    def meet(self, features: ShapeFeatures) -> FiberProblem:
        return FiberProblem(self, features)

    def summarise(self, problem: FiberProblem, features: ShapeFeatures, sampled: Sampled) -> FiberFit:
        return summarise_fibers(problem, features, sampled)

    def step(self, features: ShapeFeatures, model: "pm.Model | None" = None) -> "MixtureStep":
        """The fast sampler as a PyMC step method, for a model that extends ``build(features)``."""
        from bayesfiber.posterior.step import mixture_step

        return mixture_step(self.meet(features).propose, lambda: self.build(features), model)
