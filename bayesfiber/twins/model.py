"""The ACE twin model: how much of a trait's variance is additive genetic, common, and unique environment."""

from dataclasses import KW_ONLY, asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesfiber.core.errors import InputError
from bayesfiber.posterior.driver import Model, Sampled
from bayesfiber.posterior.sampling import labelled
from bayesfiber.twins.data import usable_traits
from bayesfiber.twins.fit import TwinFit
from bayesfiber.twins.liability import EFFECT_SCALE, both_below
from bayesfiber.twins.problem import SUMMARIES, TwinProblem
from bayesfiber.twins.sampler import NARROWER, NEARLY_EQUAL, Prior
from bayesfiber.twins.traits import KIND_FRATERNAL, KIND_RELATEDNESS, KIND_SIGN, Twins

if TYPE_CHECKING:
    import pymc as pm


@dataclass(frozen=True)
class TwinModel(Model[Twins, TwinFit]):
    """The ACE model, for each trait on its own. A trait of two values is modelled by a normal liability.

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
    ratio_scale : float
        That of the log of the fraternal twins' standard deviation over the identical twins', for one trait in five;
        the others have a tenth of it. Near 0 it gives the classical model, to which fraternal twins who vary more
        look like heritability.

    Examples
    --------
    >>> bf.TwinModel().fit(bf.load_twins("twins.csv"), seed=1).results
    """

    _: KW_ONLY
    concentration: tuple[float, float, float] = (0.5, 0.5, 1.0)
    variance_shape: float = 0.5
    effect_scale: float = 100.0
    ratio_scale: float = 0.3

    def __post_init__(self) -> None:
        scales = self.variance_shape, self.effect_scale, self.ratio_scale
        if len(self.concentration) != 3 or not min(*self.concentration, *scales) > 0:
            raise InputError("The priors are not valid. Give three concentrations, and make every setting positive.")

    def build(self, twins: Twins) -> "pm.Model":
        """Declare the model. ``share`` is (h², c², e²), and A, C and E are ``share`` × ``variance``.

        Twins correlate by r = h² + c² if identical and h²/2 + c² if fraternal. So the sum and the difference of a
        pair, over √2, are independent, with variances ``variance`` × (1 ± r); these contrasts are what is observed.
        For a trait of two values it is the pair's outcome, and the effects are on a liability of variance 1.
        """
        import pymc as pm

        problem = self.meet(twins)
        twins, scales, shape = problem.twins, problem.scales, self.variance_shape
        measured, own = np.flatnonzero(~twins.binary), problem.dims.get("variance", ("",))[0]
        with pm.Model(coords=problem.coords) as model:
            share = pm.Dirichlet("share", np.array(self.concentration, float), dims=("trait", "source"))
            reach = pm.math.ones(len(twins.traits)) * EFFECT_SCALE
            if len(measured):
                variance = pm.InverseGamma("variance", shape, shape * scales.variance[measured], dims=own)
                weights, widths = np.array([NEARLY_EQUAL, 1 - NEARLY_EQUAL]), self.ratio_scale / np.array([NARROWER, 1])
                log_ratio = pm.NormalMixture("log_sd_ratio", weights, np.zeros(2), widths, dims=own)
                reach = reach[measured].set(self.effect_scale * pm.math.sqrt(variance))
            centre = np.where(twins.binary[:, None], 0, scales.centre)
            effect = pm.Normal("effect", centre, reach[:, None] / scales.spread, dims=("trait", "term"))
            if len(measured):
                at, value, design, kind = _all_contrasts(twins)
                trait = measured[at]
                correlation = KIND_RELATEDNESS[kind] * share[trait, 0] + share[trait, 1]
                spread = variance[at] * pm.math.exp(np.where(KIND_FRATERNAL[kind], 1, -1) * log_ratio[at])
                sd = pm.math.sqrt(spread * (1 + KIND_SIGN[kind] * correlation))
                model.add_coord("observation", np.arange(len(value)))
                pm.Normal("contrast", (design * effect[trait]).sum(axis=1), sd, observed=value, dims="observation")
            if twins.binary.any():
                trait, pair, outcome = _all_outcomes(twins)
                correlation = np.where(twins.identical[pair], 1, 0.5) * share[trait, 0] + share[trait, 1]
                liability = (np.nan_to_num(twins.design[pair]) * effect[trait][:, None]).sum(axis=2)
                chances = _outcome_chances(liability, correlation, twins.present[pair, :, trait])
                model.add_coord("pair", np.arange(len(pair)))
                pm.Categorical("outcome", chances, observed=outcome, dims="pair")
        return model

    def meet(self, twins: Twins) -> TwinProblem:
        weight = float(self.variance_shape)
        prior = Prior(
            np.array(self.concentration, float), weight, weight, self.effect_scale**-2.0, float(self.ratio_scale)
        )
        return TwinProblem(usable_traits(twins), prior)

    def summarise(self, problem: TwinProblem, twins: Twins, sampled: Sampled) -> TwinFit:
        draws, fitted, classical = sampled.draws, problem.twins, problem.classical
        groups = sampled.groups | {"posterior": labelled(draws, problem.dims, problem.coords)}
        if "summary" in draws:
            classical = classical.assign(
                {name: ("trait", own) for name, own in zip(SUMMARIES, draws["summary"].T, strict=True)}
            )
        else:
            observed = {"contrast": ("observation", _all_contrasts(fitted)[1])} if not fitted.binary.all() else {}
            observed |= {"outcome": ("pair", _all_outcomes(fitted)[2])} if fitted.binary.any() else {}
            groups["observed_data"] = xr.Dataset(observed)
        groups["classical"] = classical.reindex(trait=list(twins.traits))
        if "acceptance" in draws:
            groups["sampler"] = xr.Dataset({"acceptance": ("trait", draws["acceptance"])})
        data = {
            "covariate_means": dict(zip(twins.terms, twins.covariate_means.tolist(), strict=True)),
            "transform": twins.transform,
            "regions": list(twins.regions) or None,
            "two_values": {fitted.traits[at]: fitted.extremes[:, at].tolist() for at in np.flatnonzero(fitted.binary)},
        }
        return TwinFit(groups, {"priors": asdict(self), **data, "sampling": sampled.record})


def _outcome_chances(liability: Any, correlation: Any, present: np.ndarray) -> Any:
    """(pairs, 4): the outcome is twice the first twin's value plus the second's, and a missing twin's is 0."""
    import pymc as pm
    import pytensor.tensor as pt

    first, second = (pm.math.invprobit(liability[:, twin]) * present[:, twin] for twin in range(2))
    both = first * second + both_below(liability[:, 0], liability[:, 1], correlation, pt) * present.all(axis=1)
    return pt.clip(pt.stack([1 - first - second + both, second - both, first - both, both], axis=1), 0, 1)


def _all_outcomes(twins: Twins) -> tuple[np.ndarray, ...]:
    """The trait, pair and outcome of every pair that shows a trait of two values."""
    pair, trait = np.nonzero(twins.present.any(axis=1) & twins.binary)
    higher = twins.present[pair, :, trait] & (twins.values[pair, :, trait] == twins.extremes[1, trait, None])
    return trait, pair, higher @ np.array([2, 1])


def _all_contrasts(twins: Twins) -> tuple[np.ndarray, ...]:
    """Each contrast's position among the measured traits, and its value, design row and kind."""
    each = [twins.contrasts(trait) for trait in np.flatnonzero(~twins.binary).tolist()]
    trait = np.repeat(np.arange(len(each)), [len(contrasts.value) for contrasts in each])
    return trait, *(np.concatenate([getattr(one, part) for one in each]) for part in ("value", "design", "kind"))
