"""The ACE twin model: how much of a trait's variance is additive genetic, common, and unique environment."""

import time
from collections.abc import Callable
from dataclasses import KW_ONLY, asdict, dataclass
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bayesfiber.core.errors import InputError
from bayesfiber.core.parallel import blocks, map_threads
from bayesfiber.core.progress import stage
from bayesfiber.core.wording import counted
from bayesfiber.posterior.diagnosis import Diagnosis, Finding
from bayesfiber.posterior.driver import Model, Problem, Sampled
from bayesfiber.posterior.sampling import Draws, Effort, Sampling, labelled
from bayesfiber.twins import sampler as twin_sampler
from bayesfiber.twins.classical import classical_estimates, shape_findings
from bayesfiber.twins.data import scales_of, squares_of, usable_traits
from bayesfiber.twins.fit import TwinFit
from bayesfiber.twins.traits import KIND_RELATEDNESS, KIND_SIGN, Twins

if TYPE_CHECKING:
    import pymc as pm

_DIMS = {"share": ("trait", "source"), "variance": ("trait",), "effect": ("trait", "term")}
_MAX_BYTES = 8 * 2**30


@dataclass(frozen=True)
class TwinModel(Model[Twins, TwinFit]):
    """The ACE model, for each trait on its own.

    Parameters
    ----------
    concentration : three floats
        Dirichlet prior of the shares (h², c², e²). By default the identical twins' correlation is uniform, and its
        split into h² and c² is Beta(½, ½); a uniform split would pull h² down where c² is near 0, as it often is.
    variance_shape : float
        The variance is InverseGamma(shape, shape × the variance that least squares leaves).
    effect_scale : float
        Prior standard deviation of the mean, and of a covariate's effect per standard deviation, in units of the
        trait's own.
    """

    _: KW_ONLY
    concentration: tuple[float, float, float] = (0.5, 0.5, 1.0)
    variance_shape: float = 0.5
    effect_scale: float = 100.0

    def __post_init__(self) -> None:
        if len(self.concentration) != 3 or not min(*self.concentration, self.variance_shape, self.effect_scale) > 0:
            raise InputError("The priors are not valid. Give three concentrations, and make every setting positive.")

    def build(self, twins: Twins) -> "pm.Model":
        """Declare the model. ``share`` is (h², c², e²), and A, C and E are ``share`` × ``variance``.

        Twins correlate by r = h² + c² if identical and h²/2 + c² if fraternal. So the sum and the difference of a
        pair, over √2, are independent, with variances ``variance`` × (1 ± r); these contrasts are what is observed.
        """
        import pymc as pm

        twins = usable_traits(twins)
        scales = scales_of(twins)
        trait, value, design, kind = _all_contrasts(twins)
        shape = self.variance_shape
        with pm.Model(coords=_coords(twins) | {"observation": np.arange(len(value))}) as model:
            share = pm.Dirichlet("share", np.array(self.concentration, float), dims=_DIMS["share"])
            variance = pm.InverseGamma("variance", shape, shape * scales.variance, dims="trait")
            reach = self.effect_scale * pm.math.sqrt(variance)[:, None] / scales.spread
            effect = pm.Normal("effect", scales.centre, reach, dims=_DIMS["effect"])
            correlation = KIND_RELATEDNESS[kind] * share[trait, 0] + share[trait, 1]
            sd = pm.math.sqrt(variance[trait] * (1 + KIND_SIGN[kind] * correlation))
            pm.Normal("contrast", (design * effect[trait]).sum(axis=1), sd, observed=value, dims="observation")
        return model

    def meet(self, twins: Twins) -> "TwinProblem":
        return TwinProblem(self, usable_traits(twins))

    def summarise(self, problem: "TwinProblem", twins: Twins, sampled: Sampled) -> TwinFit:
        groups = sampled.groups | {
            "posterior": labelled(sampled.draws, _DIMS, problem.coords),
            "observed_data": xr.Dataset({"contrast": ("observation", _all_contrasts(problem.twins)[1])}),
            "classical": problem.classical.reindex(trait=list(twins.traits)),
        }
        if "acceptance" in sampled.draws:
            groups["sampler"] = xr.Dataset({"acceptance": ("trait", sampled.draws["acceptance"])})
        centres = dict(zip(twins.terms, twins.covariate_means.tolist(), strict=True))
        data = {"covariate_means": centres, "transform": twins.transform, "regions": list(twins.regions) or None}
        return TwinFit(groups, {"priors": asdict(self), **data, "sampling": sampled.record})


class TwinProblem(Problem):
    """The traits that can be fitted. Each is sampled on its own, keeping every third step if the budget allows."""

    dims = _DIMS

    def __init__(self, model: TwinModel, twins: Twins) -> None:
        self.model, self.twins, self.scales, self.coords = model, twins, scales_of(twins), _coords(twins)
        self.classical = classical_estimates(twins, self.scales)

    def monitor(self, draws: Draws) -> xr.Dataset:
        parts = {"h2": draws["share"][..., 0], "c2": draws["share"][..., 1]}
        return labelled(parts, dict.fromkeys(parts, ("trait",)), self.coords)

    def findings(self, draws: Draws) -> list[Finding]:
        return shape_findings(self.classical)

    def sample(self, sampling: Sampling, judge: Callable[[Draws], Diagnosis]) -> tuple[Draws, Effort]:
        model, twins, scales = self.model, self.twins, self.scales
        if min(model.concentration) < 0.5:
            raise InputError("The fast sampler needs concentrations of 0.5 or more. Raise them, or use sampler='nuts'.")
        start, count = time.perf_counter(), len(twins.traits)
        shape = (sampling.chains, sampling.draws, count, 4 + len(scales.spread))
        if 4 * np.prod(shape, dtype=float) > _MAX_BYTES:
            raise InputError(f"{twins.name}: the draws of {count:,} traits pass 8 GB. Fit fewer traits or --draws.")
        kept, acceptance = np.empty(shape, np.float64 if count <= 200 else np.float32), np.empty(count)
        thin = int(np.clip((sampling.budget - twin_sampler.WARM_UP) // sampling.draws, 1, 3))
        weight = float(model.variance_shape)
        prior = twin_sampler.Prior(np.array(model.concentration, float), weight, weight, model.effect_scale**-2.0)

        def sample_block(block: slice) -> None:
            for trait in range(block.start, block.stop):
                squares = squares_of(twins.contrasts(trait), scales, trait)
                rng = np.random.default_rng([sampling.seed, trait])
                draws, acceptance[trait] = twin_sampler.sample(squares, prior, *shape[:2], thin, rng)
                draws[..., 3] *= scales.variance[trait]
                draws[..., 4:] = scales.centre[trait] + draws[..., 4:] * np.sqrt(scales.variance[trait]) / scales.spread
                kept[:, :, trait] = draws
            advance(block.stop - block.start)

        with stage(f"Sampling {counted(count, 'trait')}", count) as advance:
            map_threads(sample_block, blocks(count, 32), sampling.jobs)
        named = {"share": kept[..., :3], "variance": kept[..., 3], "effect": kept[..., 4:]}
        effort = Effort(twin_sampler.WARM_UP + thin * sampling.draws, thin, time.perf_counter() - start, "draws")
        return named | {"acceptance": acceptance}, effort


def _coords(twins: Twins) -> dict[str, list[str]]:
    return {"trait": list(twins.traits), "source": ["A", "C", "E"], "term": ["Intercept", *twins.terms]}


def _all_contrasts(twins: Twins) -> tuple[np.ndarray, ...]:
    """The trait, value, design row and kind of every contrast."""
    each = [twins.contrasts(trait) for trait in range(len(twins.traits))]
    trait = np.repeat(np.arange(len(each)), [len(contrasts.value) for contrasts in each])
    return trait, *(np.concatenate([getattr(one, part) for one in each]) for part in ("value", "design", "kind"))
