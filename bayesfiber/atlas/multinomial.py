"""The multinomial mixture of Tunç et al. 2016, alone or with an atlas as its prior."""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from bayesfiber.atlas.fitting.components import Components
from bayesfiber.atlas.fitting.kernels import KERNELS, Kernels
from bayesfiber.atlas.fitting.multinomial_fit import COMPONENT_DIMS, MultinomialFit, segment_by_estimate
from bayesfiber.atlas.fitting.prepared import Prepared
from bayesfiber.atlas.fitting.sampling import BundleProblem, gather_draws, optimise
from bayesfiber.atlas.fitting.slots import check_bundle_counts, fitted_positions, slots_for
from bayesfiber.atlas.profiles.connectivity import Profiles
from bayesfiber.atlas.profiles.region_matching import match_regions
from bayesfiber.atlas.segmenting.segmentation import Segmentation
from bayesfiber.core.arguments import PathLike, between_commas
from bayesfiber.core.errors import InputError
from bayesfiber.posterior.driver import Model, Sampled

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
        prior's count for each feature.
    strength
        c for every bundle. The default is the atlas's own.
    tolerance
        How badly a streamline may fit and still be assigned, in nats for each count. The default is the atlas's.
    region_map
        A table that links the atlas's regions to the subject's, where their names differ.
    """

    _: KW_ONLY
    atlas: HasComponents | None = None
    bundles: int | None = None
    max_bundles: int = 200
    kernels: Sequence[str] = KERNELS
    # Twice an atlas's, which must allow for other people. At 20, few streamlines cannot hold near bundles apart.
    total: float = 40.0
    pseudo_count: float = 0.1
    strength: float | None = None
    tolerance: float | None = None
    region_map: PathLike | None = None

    def __post_init__(self) -> None:
        check_bundle_counts(self.bundles, self.max_bundles)
        object.__setattr__(self, "kernels", tuple(between_commas(self.kernels)))
        Kernels(tuple(self.kernels), self.total)
        for name in ("pseudo_count", "strength", "tolerance"):
            if (value := getattr(self, name)) is not None and not 0 < value <= 1e12:
                raise InputError(f"{name} is {value}. Give a positive number.")
        if self.atlas is not None and self.bundles is not None:
            raise InputError("An atlas fixes the bundles. Give atlas or bundles, not both.")

    def build(self, data: Profiles, labels: np.ndarray | None = None) -> "pm.Model":
        """Declare the model. ``weight`` and ``part`` make λ, ``profile`` is β, and ``form`` is μ."""
        return _declare(self._prepare(data, labels))

    def optimise(self, data: Profiles, method: str = "em", *, jobs: int | None = None) -> Segmentation:
        """Adapt the atlas without sampling. The M step takes the posterior mean ("em") or its mode ("map")."""
        return self.optimise_streaming(data, [data], method, jobs)

    def meet(self, data: Profiles, labels: np.ndarray | None = None) -> "MultinomialProblem":
        prepared = self._prepare(data, labels)
        free = self.atlas is None and labels is None
        dims: dict[str, tuple[str, ...]] = {"weight": ("bundle",), **COMPONENT_DIMS}
        if self.atlas is not None:
            dims["part"] = ("component_or_piece",)
        form, counts = prepared.kernels.split(prepared.mixture.statistics)
        places = np.column_stack([form, 2 * np.sqrt(counts)]) if free else None
        fill = self.bundles is not None
        return MultinomialProblem(prepared.mixture, dims, prepared.coords, places, fill, True, prepared=prepared)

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
        return fit.with_label_draws(sampled, fitted_positions(data)) if problem.places is not None else fit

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
        if self.atlas is None:
            slots = slots_for(data, labels, self.bundles, self.max_bundles)
            return Prepared.alone(slots, Kernels(tuple(self.kernels), self.total), self.pseudo_count)
        if labels is not None:
            raise InputError("An atlas finds the labels. Give atlas or labels, not both.")
        atlas = replace(self.atlas.components, tolerance=self.tolerance or self.atlas.components.tolerance)
        if self.strength is not None:
            atlas = replace(atlas, strength=np.full(len(atlas.bundles), float(self.strength)))
        return Prepared.with_atlas(data, atlas, match_regions(atlas.regions, data.regions, self.region_map))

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
    """With the names of its parts."""

    prepared: Prepared


def _declare(prepared: Prepared) -> "pm.Model":
    import pymc as pm

    from bayesfiber.atlas.fitting.distribution import multinomial_mixture

    mixture, prior, kernels = prepared.mixture, prepared.family, prepared.kernels
    each = np.ones((mixture.components, 1))
    with pm.Model(coords=prepared.coords) as model:
        weight = pm.Dirichlet("weight", mixture.weights.bundle, dims="bundle")
        profile = pm.Dirichlet("profile", each * prior.alpha, dims=("component", "count"))
        form = pm.Normal("form", prior.centre, prior.centre_weight**-0.5, dims=("component", "measure"))
        if prepared.atlas is not None:
            pieces = prepared.atlas.pieces()
            profile, form = (
                pm.math.concatenate([profile, pieces["profile"]]),
                pm.math.concatenate([form, pieces["form"]]),
            )
            # Gamma variables over their sum are Dirichlet: one for each bundle, whatever its number of components.
            part = pm.Gamma("part", mixture.weights.part[:-1], 1, dims="component_or_piece")
            bundle_of = mixture.weights.bundle_of[:-1]
            totals = part @ (bundle_of[:, None] == np.arange(bundle_of.max() + 1)).astype(float)
            weight = pm.math.concatenate([weight[bundle_of] * part / totals[bundle_of], weight[-1:]])
        if mixture.known is not None:
            weight = weight * np.eye(mixture.components)[mixture.known]
        multinomial_mixture(
            "features",
            weight,
            form,
            profile,
            measures=len(kernels.measured),
            total=kernels.total,
            allowance=prepared.atlas.allowance if prepared.atlas else None,
            observed=mixture.statistics[:, 1:].astype(float),
            dims=("streamline", "feature"),
        )
    return model
