"""The multinomial mixture of Tunç et al. 2016, alone or with an atlas as its prior."""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from bayesfiber.atlas.fitting.components import PSEUDO_COUNT, Components
from bayesfiber.atlas.fitting.kernels import KERNELS, Kernels
from bayesfiber.atlas.fitting.multinomial_fit import COMPONENT_DIMS, MultinomialFit, segment_by_estimate
from bayesfiber.atlas.fitting.prepared import CENTRE_WEIGHT, Prepared
from bayesfiber.atlas.fitting.resolution import USUAL_TOTAL, Resolution, resolve
from bayesfiber.atlas.fitting.sampling import BundleProblem, gather_draws, optimise
from bayesfiber.atlas.fitting.slots import check_bundle_counts, fitted_positions, slots_for
from bayesfiber.atlas.profiles.connectivity import Profiles
from bayesfiber.atlas.profiles.region_matching import match_regions
from bayesfiber.atlas.segmenting.segmentation import Segmentation
from bayesfiber.core.arguments import PathLike, between_commas
from bayesfiber.core.errors import InputError
from bayesfiber.posterior.diagnosis import Finding
from bayesfiber.posterior.driver import Model, Sampled
from bayesfiber.posterior.sampling import Draws

if TYPE_CHECKING:
    import pymc as pm


class HasComponents(Protocol):
    """An atlas, as far as this model needs one."""

    @property
    def components(self) -> Components:
        """Its bundles' components."""


@dataclass(frozen=True)
class MultinomialMixture(Model[Profiles, MultinomialFit]):
    """Streamlines follow Σⱼ λⱼ Multinomial(βⱼ) × Normal(μⱼ), over their profiles and their form.

    With an ``atlas``, βⱼ ~ Dirichlet(c β̂ⱼ) keeps each bundle the same bundle in every subject, and one more class
    takes the streamlines that fit none. Without one, the bundles are found in the data.

    Parameters
    ----------
    bundles, max_bundles
        Without an atlas: the number of bundles, or the most that may be inferred.
    kernels, total, pseudo_count
        Without an atlas: what describes a streamline, the total that its counts are scaled to, and the Dirichlet
        prior's count for each feature. The total is learned if the number of bundles is, and is otherwise 40.
    strength
        c for every bundle. The default is the atlas's own.
    tolerance
        How badly a streamline may fit and still be assigned, in nats for each count. The default is the atlas's.
    region_map
        A table that links the atlas's regions to the subject's, where their names differ.

    Examples
    --------
    >>> bf.MultinomialMixture(atlas=bf.load_atlas("out/atlas")).fit(profiles, seed=1).bundles
    """

    _: KW_ONLY
    atlas: HasComponents | None = None
    bundles: int | None = None
    max_bundles: int = 200
    kernels: Sequence[str] = KERNELS
    total: float | None = None
    pseudo_count: float = 0.1
    strength: float | None = None
    tolerance: float | None = None
    region_map: PathLike | None = None

    def __post_init__(self) -> None:
        check_bundle_counts(self.bundles, self.max_bundles)
        object.__setattr__(self, "kernels", tuple(between_commas(self.kernels)))
        Kernels(tuple(self.kernels), USUAL_TOTAL if self.total is None else self.total)
        for name in ("pseudo_count", "strength", "tolerance"):
            if (value := getattr(self, name)) is not None and not 0 < value <= 1e12:
                raise InputError(f"{name} is {value}. Give a positive number.")
        if self.atlas is not None and self.bundles is not None:
            raise InputError("An atlas fixes the bundles. Give atlas or bundles, not both.")

    def build(self, data: Profiles, labels: np.ndarray | None = None) -> "pm.Model":
        """Declare the model. ``weight`` and ``part`` make λ, ``profile`` is β, and ``form`` is μ.

        ``share`` is the expected share of the streamlines in each bundle, which is what a fit reports. ``weight`` is
        only a label's probability before its streamline is seen, and an atlas holds it near the atlas's own.
        """
        import pymc as pm

        from bayesfiber.atlas.fitting.distribution import multinomial_mixture, within_bundles

        prepared = self._prepare(data, labels)
        atlas, mixture, total = prepared.atlas, prepared.mixture, prepared.kernels.total
        with pm.Model(coords=prepared.coords) as model:
            weight = pm.Dirichlet("weight", mixture.weights.bundle, dims="bundle")
            if atlas is None:
                alpha = np.full((mixture.components, len(model.coords["count"])), self.pseudo_count)
                profile = pm.Dirichlet("profile", alpha, dims=("component", "count"))
                form = pm.Normal("form", prepared.family.centre, CENTRE_WEIGHT**-0.5, dims=("component", "measure"))
            else:
                c, beta_hat, mu_hat = atlas.prior_terms()
                profile = pm.Dirichlet("profile", c * beta_hat + PSEUDO_COUNT, dims=("component", "count"))
                form = pm.Normal("form", mu_hat, np.sqrt(total / c), dims=("component", "measure"))
                # Gamma variables over their sum are Dirichlet: one for each bundle, whatever its number of components.
                part = pm.Gamma("part", mixture.weights.part[:-1], 1, dims="component_or_piece")
                weight = within_bundles(weight, part, atlas.bundle_of)
            membership = multinomial_mixture("features", weight, form, profile, prepared)
            pm.Deterministic("share", membership.mean(axis=0), dims="bundle")
        return model

    def optimise(self, data: Profiles, method: str = "em", *, jobs: int | None = None) -> Segmentation:
        """Adapt the atlas without sampling. The M step takes the posterior mean ("em") or its mode ("map")."""
        return self.optimise_streaming(data, [data], method, jobs)

    def meet(self, data: Profiles, labels: np.ndarray | None = None) -> "MultinomialProblem":
        prepared, resolution = self._resolved(data, labels)
        free = self.atlas is None and labels is None
        dims: dict[str, tuple[str, ...]] = {"weight": ("bundle",), **COMPONENT_DIMS}
        if self.atlas is not None:
            dims["part"] = ("component_or_piece",)
        places, fill = prepared.places if free else None, self.bundles is not None
        return MultinomialProblem(
            prepared.mixture, dims, prepared.coords, places, fill, True, prepared=prepared, resolution=resolution
        )

    def summarise(self, problem: "MultinomialProblem", data: Profiles, run: Sampled) -> MultinomialFit:
        prepared, sampling, sampled = problem.prepared, run.sampling, gather_draws(problem, run)
        groups = sampled.groups | prepared.estimated(sampled.sums) | {"observed_data": prepared.observed()}
        groups["misfit"] = prepared.misfit(sampled.labels[-1].astype(np.int32), sampling.seed)
        if "given" in groups:
            groups["given"] = groups["given"].merge(prepared.prior())
        settings = self._settings(prepared) | {
            "labelled": problem.mixture.known is not None,
            "sampling": sampled.record,
        }
        fit = MultinomialFit(groups, settings).with_streamlines([data], sampling.jobs)
        if problem.places is None:
            return fit
        fitted, resolution = fitted_positions(data), problem.resolution
        support = resolution.support(fit.groups["streamlines"]["label"].values[fitted]) if resolution else 1.0
        return fit.with_label_draws(sampled, fitted, support)

    def optimise_streaming(
        self, data: Profiles, chunks: Iterable[Profiles], method: str, jobs: int | None
    ) -> Segmentation:
        if method not in ("em", "map") or self.atlas is None:
            raise InputError(f"Optimising needs an atlas and the method em or map, not {method!r}.")
        prepared = self._prepare(data, None)
        prepared = prepared.at_mode() if method == "map" else prepared
        groups = prepared.estimated(optimise(prepared.mixture, rounds=3))
        return segment_by_estimate(groups, self._settings(prepared), chunks, jobs)

    def _prepare(self, data: Profiles, labels: np.ndarray | None) -> Prepared:
        return self._resolved(data, labels)[0]

    def _resolved(self, data: Profiles, labels: np.ndarray | None) -> tuple[Prepared, Resolution | None]:
        if self.atlas is None:
            slots, kernels = slots_for(data, labels, self.bundles, self.max_bundles), tuple(self.kernels)
            inferred = labels is None and self.bundles is None
            resolution = resolve(slots, kernels, self.total, self.pseudo_count) if inferred else None
            total = resolution.total if resolution else self.total or USUAL_TOTAL
            return Prepared.alone(slots, Kernels(kernels, total), self.pseudo_count), resolution
        if labels is not None:
            raise InputError("An atlas finds the labels. Give atlas or labels, not both.")
        atlas = replace(self.atlas.components, tolerance=self.tolerance or self.atlas.components.tolerance)
        if self.strength is not None:
            atlas = replace(atlas, strength=np.full(len(atlas.bundles), float(self.strength)))
        return Prepared.with_atlas(data, atlas, match_regions(atlas.regions, data.regions, self.region_map)), None

    def _settings(self, prepared: Prepared) -> dict[str, Any]:
        return {
            "bundles": self.bundles,
            "kernels": list(prepared.kernels.names),
            "total": prepared.kernels.total,
            "strength": self.atlas and (self.strength or float(np.median(self.atlas.components.strength))),
            "tolerance": prepared.atlas and prepared.atlas.tolerance,
            "allowance": prepared.atlas and prepared.atlas.allowance,
        }


@dataclass(eq=False, kw_only=True)
class MultinomialProblem(BundleProblem):
    """With the names of its parts and, if the number of bundles is inferred, how that moves with the total."""

    prepared: Prepared
    resolution: Resolution | None

    def findings(self, draws: Draws) -> list[Finding]:
        return [*super().findings(draws), *(self.resolution.findings() if self.resolution else [])]
