"""Where along each tract a scalar varies with one term of a linear model."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesfiber.along_tract.fitting.data import scale_study
from bayesfiber.along_tract.fitting.fit import AlongTractFit
from bayesfiber.along_tract.fitting.layout import Layout
from bayesfiber.along_tract.fitting.storage import study_group
from bayesfiber.along_tract.fitting.summaries import effect_draws, monitored_quantities
from bayesfiber.along_tract.sampler.chain import AlongTractChain
from bayesfiber.along_tract.sampler.state import (
    GROUP_SPREAD,
    LOCAL_SPREAD,
    SOURCE_SPREAD,
    TAIL_RATE,
    TAIL_SHAPE,
    VARIANCE_SHAPE,
    Priors,
)
from bayesfiber.core.errors import InputError
from bayesfiber.posterior.driver import Model, Problem, Sampled
from bayesfiber.posterior.sampling import Draws, Sampling, labelled
from bayesfiber.studies.study import Question
from bayesfiber.studies.tract_profiles import TractProfiles
from bayesfiber.studies.tract_study import prepare_study

if TYPE_CHECKING:
    import pymc as pm

_DIMS = {
    "amplitude_ratio": ("tract",),
    "bandwidth": ("tract",),
    "tail": ("band",),
    "group_spread": ("group",),
    "local_spread": ("tract", "band", "group"),
    "source_spread": ("tract", "band", "source"),
    "variance": ("wave",),
    "effect_score": ("column", "wave"),
    "covariate_wave": ("covariate", "wave"),
    "gap": ("missing",),
}
# A prior that could shrink further would take the band along, and so leave out an effect too weak to be detected.
_STANDARD_ERRORS = 2.5


@dataclass(frozen=True)
class AlongTractModel(Model[TractProfiles, AlongTractFit]):
    """A smooth effect along each tract, with errors that are correlated along it and have heavy tails.

    Every curve on a tract is a sum of cosine waves, and each wave of the errors has its own variance. Each group has
    its own spread; subjects have their own curves and slopes, and so have families. Scales are in residual standard
    deviations, for one standard deviation of a predictor.

    Parameters
    ----------
    formula, term, reference_levels, family_column
        As in `tfce_test`.
    probability
        That the band holds the effect at every node of every tract at once.
    effect_scale
        The least prior scale of a tract's effect; by default 2.5 standard errors. Single tracts can lie far above it.
    max_bandwidth
        An effect's waves fade past its bandwidth, in half periods along the tract: between half of this and all of it.
    covariate_scale
        Of the other terms' coefficients.
    subject_scale
        The prior median of the spread of subjects, slopes and families, over that of a scan's noise.

    Examples
    --------
    >>> fit = bf.AlongTractModel("fa ~ class + age").fit(bf.load_profiles("nodes.csv", "subjects.csv"), seed=1)
    >>> fit.stretches
    """

    formula: str
    _: KW_ONLY
    term: str | None = None
    reference_levels: Mapping[str, str] = field(default_factory=dict)
    family_column: str | None = None
    probability: float = 0.95
    effect_scale: float | None = None
    max_bandwidth: float = 40.0
    covariate_scale: float = 10.0
    subject_scale: float = 1.0

    def __post_init__(self) -> None:
        if not 0 < self.probability < 1:
            raise InputError(f"The band's probability is {self.probability:g}. Give a value between 0 and 1.")
        for name in Priors._fields:
            if (value := getattr(self, name)) is not None and not 0 < value < np.inf:
                raise InputError(f"{name} is {value}. Give a positive number.")
        if self.max_bandwidth <= 1:
            raise InputError(f"max_bandwidth is {self.max_bandwidth}. Give more than 1.")

    def build(self, profiles: TractProfiles) -> "pm.Model":
        """Declare the model. ``profile`` is in standard units, and ``effect`` in the scalar's own."""
        problem = self.meet(profiles)
        return declare(problem.layout, problem.priors)

    def meet(self, profiles: TractProfiles) -> "AlongTractProblem":
        question = Question(self.formula, self.term, self.reference_levels, self.family_column)
        data = scale_study(prepare_study(profiles, question))
        scale = self.effect_scale or _STANDARD_ERRORS * data.typical_error
        return AlongTractProblem(
            Layout(data), Priors(scale, self.max_bandwidth, self.covariate_scale, self.subject_scale)
        )

    def summarise(self, problem: "AlongTractProblem", profiles: TractProfiles, sampled: Sampled) -> AlongTractFit:
        data, coords, scale = problem.layout.data, problem.coords, problem.priors.effect_scale
        posterior = labelled(sampled.draws, problem.dims, coords)
        posterior["effect"] = (("chain", "draw", "column", "node"), effect_draws(posterior, data, scale))
        observed = {"profile": (("scan", "node"), np.nan_to_num(data.values))}
        groups = sampled.groups | {
            "study": study_group(data),
            "posterior": posterior.assign_coords(node=coords["node"]),
            "observed_data": xr.Dataset(observed, {dim: coords[dim] for dim in ("scan", "node")}),
        }
        chosen = {"term": data.study.term, "effect_scale": scale, "sampling": sampled.record}
        return AlongTractFit(groups, asdict(self) | chosen)


def declare(layout: Layout, priors: Priors) -> "pm.Model":
    """The model of a study whose units are settled."""
    import pymc as pm

    from bayesfiber.along_tract.fitting.errors import contrast_variances, declare_profiles, wave_sum

    data, local, source = layout.data, None, None
    with pm.Model(coords=layout.coords) as model:
        variance = pm.InverseGamma("variance", VARIANCE_SHAPE, VARIANCE_SHAPE * data.typical_variance, dims="wave")
        tail = pm.Gamma("tail", TAIL_SHAPE, np.array(TAIL_RATE), dims="band")
        if len(layout.coords["group"]):
            group = pm.LogNormal("group_spread", 0, GROUP_SPREAD, dims="group")
            local = pm.LogNormal("local_spread", pm.math.log(group), LOCAL_SPREAD, dims=_DIMS["local_spread"])
        if layout.sources:
            source = pm.LogNormal(
                "source_spread", np.log(priors.subject_scale), SOURCE_SPREAD, dims=_DIMS["source_spread"]
            )

        amplitude = priors.effect_scale * pm.Pareto("amplitude_ratio", 1, 1, dims="tract")
        bandwidth = pm.Uniform("bandwidth", priors.max_bandwidth / 2, priors.max_bandwidth, dims="tract")
        spread = amplitude[data.tract] * data.typical_variance**0.5 / (1 + (data.order / bandwidth[data.tract]) ** 2)
        effect = wave_sum(spread * pm.Normal("effect_score", dims=("column", "wave")), data)
        pm.Deterministic("effect", data.whitening @ effect * data.scale, dims=("column", "node"))
        covariates = pm.Normal("covariate_wave", 0, priors.covariate_scale * variance**0.5, dims=("covariate", "wave"))

        mean = data.coded(data.study.design.matrix) @ pm.math.concatenate([wave_sum(covariates, data), effect])
        declare_profiles("profile", mean, variance, contrast_variances(local, source, layout), tail, layout)
    return model


class AlongTractProblem(Problem):
    """A study's contrasts, with the declaration's constants."""

    defaults, warm_up = Sampling(budget=8000), 150

    def __init__(self, layout: Layout, priors: Priors) -> None:
        self.layout, self.priors, self.coords = layout, priors, layout.coords
        self.dims = {name: dims for name, dims in _DIMS.items() if all(len(self.coords[dim]) for dim in dims)}

    def chains(self, sampling: Sampling) -> list[AlongTractChain]:
        start = self.layout.first_guess()
        return [AlongTractChain(*start, self.layout.arrays, self.priors, rng) for rng in sampling.generators()]

    def nuts_options(self, sampling: Sampling) -> dict[str, Any]:
        return {"target_accept": 0.95}

    def monitor(self, draws: Draws) -> xr.Dataset:
        return monitored_quantities(labelled(draws, self.dims, self.coords), self.layout, self.priors.effect_scale)
