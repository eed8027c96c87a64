"""The population model: a bundle's shape and mix, regressed on a formula."""

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesfiber.core.errors import InputError
from bayesfiber.curves.regression.fit import PopulationFit
from bayesfiber.curves.regression.problem import PopulationProblem
from bayesfiber.curves.regression.study import Study
from bayesfiber.curves.regression.summary import summarise_population
from bayesfiber.curves.scans import Scans
from bayesfiber.posterior.driver import Model, Sampled

if TYPE_CHECKING:
    import pymc as pm


@dataclass(frozen=True)
class PopulationModel(Model[Scans, PopulationFit]):
    """Regresses a bundle's shape and its mix of sub-bundles on what is known of each scan.

    ``fit`` and ``build`` take the ``Scans``, and as ``table`` a data frame with a row for each: its name under
    ``scan``, the formula's variables, and a ``subject`` if people have several scans.

    Parameters
    ----------
    formula : str, optional
        Such as ``"~ group + age"``. Without one, the fit says only how people and their scans vary.
    term : str, optional
        The term that the answer is about; by default the first. Each of its levels has its own variance.
    effect_scale : float
        The prior SD of an effect, in SDs of the score for one SD of the column.
    sd_doubt : float
        The prior SD of each log SD, around that of the residuals.

    Examples
    --------
    >>> scans = bf.Scans.from_tractograms(tracts)
    >>> bf.PopulationModel("~ group + age").fit(scans, table=table).effects
    """

    formula: str | None = None
    _: KW_ONLY
    term: str | None = None
    effect_scale: float = 10.0
    sd_doubt: float = 0.7

    def __post_init__(self) -> None:
        if not (0 < self.effect_scale < np.inf and 0 < self.sd_doubt <= 3):
            raise InputError("A prior's scale is out of range. Give a positive effect_scale, and a sd_doubt up to 3.")
        if self.term and not self.formula:
            raise InputError(f"There is no formula with a term {self.term!r}. Give one, as in '~ group + age'.")

    def build(self, scans: Scans, table: pd.DataFrame | None = None) -> "pm.Model":
        """Declare the regression of each score. A person is one observation, and their own effect is integrated out.

        ``displacement`` and ``share_change`` are the effects again: in mm at each node, and in shares of each tile.
        """
        import pymc as pm

        from bayesfiber.posterior.distributions import normal_with_own_effect

        problem = self.meet(scans, table)
        study, scores, by_person = problem.study, problem.study.scores, problem.by_person
        typical = np.log(problem.typical_sd)
        with pm.Model(coords=problem.coords) as model:
            effect = pm.Normal("effect", 0, problem.effect_sd, dims=("column", "score"))
            person_sd = pm.LogNormal("person_sd", typical, np.array(self.sd_doubt), dims=("stratum", "score"))
            scan_sd = pm.LogNormal("scan_sd", typical, np.array(self.sd_doubt), dims="score") if study.repeated else 0
            normal_with_own_effect(
                "scores",
                mean=by_person(study.matrix) @ effect,
                own_sd=person_sd[study.stratum],
                variance=scan_sd**2 + by_person(problem.sampling_variance, fill=1.0),
                present=by_person(np.ones(len(study.scans))),
                observed=by_person(scores.values),
                dims=("person", "visit", "score"),
            )
            displacement = pm.math.sum(effect[:, :, None, None] * scores.shape_loading, axis=1)
            pm.Deterministic("displacement", displacement, dims=("column", "node", "axis"))
            pm.Deterministic("share_change", effect @ scores.mix_loading, dims=("column", "tile"))
        return model

    def meet(self, scans: Scans, table: pd.DataFrame | None = None) -> PopulationProblem:
        source = table.attrs.get("source", "the table") if table is not None else "the table"
        study = Study.of(scans.curves, scans.registration.method, table, self.formula, self.term, source)
        return PopulationProblem(study, self.effect_scale, self.sd_doubt)

    def summarise(self, problem: PopulationProblem, scans: Scans, sampled: Sampled) -> PopulationFit:
        return summarise_population(self, problem, scans, sampled)
