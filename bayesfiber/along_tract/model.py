"""Where along each tract a scalar varies with one term of a linear model."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesfiber.along_tract.fitting.data import VARIANCE_SHAPE, ScaledStudy, scale_study
from bayesfiber.along_tract.fitting.fit import AlongTractFit
from bayesfiber.along_tract.fitting.storage import study_group
from bayesfiber.along_tract.fitting.summaries import effect_draws, monitored_quantities
from bayesfiber.along_tract.sampler.chain import AlongTractChain
from bayesfiber.along_tract.sampler.state import Priors, interpolated
from bayesfiber.core.errors import InputError
from bayesfiber.posterior.driver import Model, Problem, Sampled
from bayesfiber.posterior.sampling import Draws, Sampling, labelled
from bayesfiber.studies.tract_profiles import TractProfiles
from bayesfiber.studies.tract_study import prepare_study

if TYPE_CHECKING:
    import pymc as pm

_DIMS = {
    "effect_scale": (),
    "amplitude_ratio": ("tract",),
    "bandwidth": ("tract",),
    "subject_scale": (),
    "subject_level": ("subject",),
    "variance": ("wave",),
    "subject_share": ("wave",),
    "effect_score": ("column", "wave"),
    "covariate_wave": ("covariate", "wave"),
    "gap": ("missing",),
}


@dataclass(frozen=True)
class AlongTractModel(Model[TractProfiles, AlongTractFit]):
    """A smooth effect along each tract, errors correlated along it, and subject effects.

    Every curve on a tract is a sum of cosine waves, and each wave of the errors has its own variance. Scales are in
    residual standard deviations, for one standard deviation of a predictor.

    Parameters
    ----------
    formula, term, reference_levels
        As in ``"fa ~ group + age"``; the first term is the effect unless ``term`` names another. ``reference_levels``
        maps a variable to the level that the others are compared with.
    probability
        That the band holds the effect at every node of every tract at once.
    effect_scale
        Of the half-normal prior on the typical tract's effect. Single tracts can lie far above it.
    max_bandwidth
        An effect's waves fade past its bandwidth, which is between 1 and this many half periods along the tract.
    covariate_scale, subject_scale
        Of the other terms' coefficients, and of the spread of the subjects' levels.
    """

    formula: str
    _: KW_ONLY
    term: str | None = None
    reference_levels: Mapping[str, str] = field(default_factory=dict)
    probability: float = 0.95
    effect_scale: float = 0.25
    max_bandwidth: float = 12.0
    covariate_scale: float = 10.0
    subject_scale: float = 1.0

    def __post_init__(self) -> None:
        if not 0 < self.probability < 1:
            raise InputError(f"The band's probability is {self.probability:g}. Give a value between 0 and 1.")
        for name, value in self._priors._asdict().items():
            if not 0 < value < np.inf:
                raise InputError(f"{name} is {value}. Give a positive number.")
        if self.max_bandwidth <= 1:
            raise InputError(f"max_bandwidth is {self.max_bandwidth}. Give more than 1.")

    def build(self, profiles: TractProfiles) -> "pm.Model":
        """Declare the model. ``profile`` is in standard units, and ``effect`` in the scalar's own."""
        return self._declare(self._scaled(profiles))

    def _declare(self, data: ScaledStudy) -> "pm.Model":
        import pymc as pm

        from bayesfiber.along_tract.fitting.errors import declare_profiles, wave_sum

        with pm.Model(coords=data.coords) as model:
            variance = pm.InverseGamma("variance", VARIANCE_SHAPE, data.variance_rate, dims="wave")
            share = pm.Uniform("subject_share", dims="wave") if data.arrays.repeated else 0 * variance
            subject_scale = pm.HalfNormal("subject_scale", self.subject_scale)
            level = pm.Normal("subject_level", 0, subject_scale, dims="subject")

            effect_scale = pm.HalfNormal("effect_scale", self.effect_scale)
            amplitude = effect_scale * pm.HalfCauchy("amplitude_ratio", 1, dims="tract")
            bandwidth = pm.Uniform("bandwidth", 1, self.max_bandwidth, dims="tract")
            spread = amplitude[data.tract] * variance**0.5 / (1 + (data.order / bandwidth[data.tract]) ** 2)
            effect = wave_sum(spread * pm.Normal("effect_score", dims=("column", "wave")), data)
            pm.Deterministic("effect", data.whitening @ effect * data.scale, dims=("column", "node"))

            covariates = pm.Normal(
                "covariate_wave", 0, self.covariate_scale * variance**0.5, dims=("covariate", "wave")
            )
            mean = data.arrays.design @ pm.math.concatenate([wave_sum(covariates, data), effect])
            declare_profiles("profile", mean + level[data.study.subject, None], variance, share, data)
        return model

    def meet(self, profiles: TractProfiles) -> "AlongTractProblem":
        return AlongTractProblem(self._scaled(profiles), self._priors)

    def summarise(self, problem: "AlongTractProblem", profiles: TractProfiles, sampled: Sampled) -> AlongTractFit:
        data, posterior = problem.data, labelled(sampled.draws, problem.dims, problem.coords)
        posterior["effect"] = (("chain", "draw", "column", "node"), effect_draws(posterior, data))
        observed = {"profile": (("scan", "node"), np.nan_to_num(data.values))}
        groups = sampled.groups | {
            "study": study_group(data),
            "posterior": posterior.assign_coords(node=data.coords["node"]),
            "observed_data": xr.Dataset(observed, {dim: data.coords[dim] for dim in ("scan", "node")}),
        }
        return AlongTractFit(groups, {**asdict(self), "term": data.study.term, "sampling": sampled.record})

    def _scaled(self, profiles: TractProfiles) -> ScaledStudy:
        return scale_study(prepare_study(profiles, self.formula, self.term, self.reference_levels))

    @property
    def _priors(self) -> Priors:
        settings = asdict(self) | {"variance_shape": VARIANCE_SHAPE}
        return Priors(*(float(settings[name]) for name in Priors._fields))


class AlongTractProblem(Problem):
    """A scaled study with the declaration's constants."""

    defaults, warm_up = Sampling(budget=8000), 150

    def __init__(self, data: ScaledStudy, priors: Priors) -> None:
        self.data, self.priors, self.coords = data, priors, data.coords
        present = {"subject_share": data.arrays.repeated, "gap": len(data.gaps[0])}
        self.dims = {name: dims for name, dims in _DIMS.items() if present.get(name, True)}

    def chains(self, sampling: Sampling) -> list[AlongTractChain]:
        filled = interpolated(self.data.values, self.data.offsets)
        return [AlongTractChain(filled, self.data.arrays, self.priors, rng) for rng in sampling.generators()]

    def nuts_options(self, sampling: Sampling) -> dict[str, Any]:
        return {"target_accept": 0.95}

    def monitor(self, draws: Draws) -> xr.Dataset:
        return monitored_quantities(labelled(draws, self.dims, self.coords), self.data)
