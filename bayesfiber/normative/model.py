"""A norm: the mean and the spread of healthy profiles at every node, by age, sex, site or whatever a formula names."""

from dataclasses import KW_ONLY, asdict, dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bayesfiber.core.errors import InputError
from bayesfiber.core.subsets import spread
from bayesfiber.normative.controls import Controls, prepare_controls
from bayesfiber.normative.fit import NormativeFit
from bayesfiber.normative.regression import NodeRegressions, Predictive
from bayesfiber.normative.sampler import NormativeChain
from bayesfiber.normative.scores import NormativeScores, z_scores
from bayesfiber.normative.whole_brain import damage_signs, learn_reference, whole_brain_p
from bayesfiber.posterior.driver import Model, Problem, Sampled
from bayesfiber.posterior.sampling import Draws, Sampling, labelled
from bayesfiber.studies.formula import split_formula
from bayesfiber.studies.tract_profiles import TractProfiles, profile_names, tract_offsets

if TYPE_CHECKING:
    import pymc as pm

_DIMS = {"coefficient": ("node", "column"), "log_spread": ("node", "spread_term")}
_MONITORED_NODES = 20
# A norm is handed around, so past this its stored draws are thinned. Scoring uses the moments of all of them.
_MOST_STORED_BYTES = 2**24


@dataclass(frozen=True)
class NormativeModel(Model[TractProfiles, NormativeFit]):
    """At each node a normal regression, whose log spread is linear in the formula's variables.

    Its data are the controls alone. Values and measurements are in units of their standard deviations.

    Parameters
    ----------
    formula
        Such as ``"fa ~ bs(age, df=4) + sex + site"``, with one scalar or several.
    coefficient_scale
        The prior standard deviation of the mean's coefficients.
    spread_scale
        That of the change in log spread for one level, or one standard deviation of a measurement.

    Examples
    --------
    >>> profiles = bf.load_profiles("nodes.csv", "subjects.csv")
    >>> norm = bf.NormativeModel("fa ~ age").fit(profiles.where("class=CTRL"), seed=1)
    >>> norm.score(profiles.where("class=ALS")).people
    """

    formula: str
    _: KW_ONLY
    coefficient_scale: float = 10.0
    spread_scale: float = 0.2

    def __post_init__(self) -> None:
        if not (0 < self.coefficient_scale < np.inf and 0 < self.spread_scale < np.inf):
            raise InputError("The priors are not valid. Give a positive coefficient_scale and spread_scale.")

    def build(self, controls: TractProfiles) -> "pm.Model":
        """Declare the model. ``value`` has each value that a control has, in standard units."""
        import pymc as pm

        problem = self.meet(controls)
        data = problem.regressions
        present = np.nonzero(np.isfinite(data.values))
        with pm.Model(coords={**problem.coords, "observation": np.arange(len(present[0]))}) as model:
            coefficient = pm.Normal("coefficient", 0, self.coefficient_scale, dims=_DIMS["coefficient"])
            log_spread = pm.Normal("log_spread", 0, data.spread_scales, dims=_DIMS["log_spread"])
            mean, sd = data.mean_rows @ coefficient.T, pm.math.exp(data.spread_rows @ log_spread.T)
            pm.Normal("value", mean[present], sd[present], observed=data.values[present], dims="observation")
        return model

    def held_out(self, controls: TractProfiles) -> NormativeScores:
        """Score the controls themselves, each against a norm that was fitted without them.

        Returns
        -------
        NormativeScores

        Examples
        --------
        >>> bf.NormativeModel("fa ~ age").held_out(bf.load_profiles("nodes.csv", "subjects.csv").where("class=CTRL"))
        """
        problem = self.meet(controls)
        data, expected = problem.controls, problem.held_out
        nodes, units = data.nodes.drop(columns=["centre", "scale"]), data.nodes[["centre", "scale"]].to_numpy().T
        p = whole_brain_p(z_scores(data.values, expected), nodes, problem.reference, data.first)
        scans = data.scans[[name for name in ("subjectID", "sessionID") if name in data.scans]].join(p)
        values, count = units[0] + units[1] * data.values, int(data.first.sum())
        return NormativeScores(
            scans.assign(control=True), nodes, values, expected.in_units(*units), self.formula, count
        )

    def meet(self, controls: TractProfiles) -> "NormativeProblem":
        return NormativeProblem(self, prepare_controls(controls, self.formula))

    def summarise(self, problem: "NormativeProblem", controls: TractProfiles, sampled: Sampled) -> NormativeFit:
        data, given = problem.controls, controls.side_by_side(split_formula(self.formula)[0])[1]
        units = {
            name: ("node", np.array(own, None if own.dtype.kind in "if" else str)) for name, own in data.nodes.items()
        }
        posterior = labelled(sampled.draws, _DIMS, problem.coords)
        groups = sampled.groups | {
            "posterior": posterior.thin(
                draw=min(-(-posterior.nbytes // _MOST_STORED_BYTES), sampled.sampling.draws // 10)
            ),
            "units": xr.Dataset(units | _moments_of(posterior)),
            "reference": problem.reference,
        }
        ranges = {
            tract: [int(own.min()), int(own.max())] for tract, own in given["nodeID"].groupby(profile_names(given))
        }
        learned = {"controls": int(data.first.sum()), "covariates": asdict(data.covariates), "node_ranges": ranges}
        return NormativeFit(groups, asdict(self) | learned | {"sampling": sampled.record})


class NormativeProblem(Problem):
    """The controls' regressions, and how the controls fare when they are left out."""

    dims, defaults, warm_up = _DIMS, Sampling(budget=4000), 20

    def __init__(self, model: NormativeModel, controls: Controls) -> None:
        self.model, self.controls, self.rows = model, controls, controls.covariates.rows(controls.scans)
        terms, first = controls.covariates.spread_terms, controls.first
        scales = np.array([1.0] + [model.spread_scale] * (len(terms) - 1))
        rows = (one[first] for one in self.rows)
        self.regressions = NodeRegressions(
            controls.values[first], next(rows), next(rows), model.coefficient_scale, scales
        )
        self.near = self.regressions.approximate()
        names = profile_names(controls.nodes) + " " + controls.nodes["nodeID"].astype(str)
        self.coords = {
            "node": np.array(names, str),
            "column": np.array(controls.columns),
            "spread_term": np.array(terms),
        }

    def chains(self, sampling: Sampling) -> list[NormativeChain]:
        return [NormativeChain(self.regressions, self.near, rng) for rng in sampling.generators()]

    def monitor(self, draws: Draws) -> xr.Dataset:
        nodes = spread(np.arange(len(self.controls.nodes)), _MONITORED_NODES)
        return labelled(draws, _DIMS, self.coords).isel(node=nodes)

    @cached_property
    def held_out(self) -> Predictive:
        """What each scan should show, by Laplace's approximation to the norm of the other folds."""
        controls, whole, folds = self.controls, self.regressions, self.controls.folds
        expected = np.empty((3, *controls.values.shape))
        for fold in np.unique(folds):
            kept = folds[controls.first] != fold
            others = replace(
                whole, values=whole.values[kept], mean_rows=whole.mean_rows[kept], spread_rows=whole.spread_rows[kept]
            )
            expected[:, folds == fold] = others.approximate(self.near.log_spread).predictive(
                *(one[folds == fold] for one in self.rows)
            )
        return Predictive(*expected)

    @cached_property
    def reference(self) -> xr.Dataset:
        """What a p value for the whole brain is judged against."""
        controls = self.controls
        z, signs = (
            z_scores(controls.values, self.held_out),
            damage_signs(controls.nodes, split_formula(self.model.formula)[0][0]),
        )
        return learn_reference(z[controls.first], tract_offsets(controls.nodes), signs)


def _moments_of(posterior: xr.Dataset) -> dict[str, tuple]:
    moments: dict[str, tuple] = {}
    for name, dims in _DIMS.items():
        draws = posterior[name].values.reshape(-1, *posterior[name].shape[2:]).transpose(1, 2, 0)
        moments[name] = dims, draws.mean(axis=2, dtype=float)
        moments[f"{name}_covariance"] = (
            (*dims, f"other_{dims[1]}"),
            np.stack([np.atleast_2d(np.cov(one)) for one in draws]),
        )
    return moments
