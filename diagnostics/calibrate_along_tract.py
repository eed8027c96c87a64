"""Simulation-based calibration of the along-tract sampler against the PyMC declaration."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from bayesfiber.along_tract.fitting.data import ScaledStudy
from bayesfiber.along_tract.fitting.layout import Layout
from bayesfiber.along_tract.model import declare
from bayesfiber.along_tract.sampler.chain import AlongTractChain
from bayesfiber.along_tract.sampler.state import Priors
from bayesfiber.report.page import Page
from bayesfiber.simulate.profiles import simulate_profiles
from bayesfiber.studies.study import Question
from bayesfiber.studies.tract_study import prepare_study
from diagnostics.frame import ranks_page, run_script

DRAWS, THIN, PRIORS = 19, 20, Priors(0.5, 40.0, 2.0, 1.0)
GAPS = [1, 2, 2, 8], [0, 0, 1, 5]


def ranks_of_truths(replicates: int) -> pd.DataFrame:
    """The rank of each variable's first element among our sampler's draws, given data drawn from the declaration.

    The data have gaps, repeats and slopes. The units are fixed here; a real fit takes them from its data.
    """
    rng = np.random.default_rng(0)
    profiles = simulate_profiles(rng, subjects=12, tracts=2, nodes=4, visits=np.arange(12) % 4 + 1)
    study = prepare_study(profiles, Question("fa ~ group + visit"))
    complete = ScaledStudy(study, np.ones(8, bool), np.zeros(8), np.ones(8), np.ones(8))
    declared = declare(Layout(complete), PRIORS)
    variables, ranks = [*declared.free_RVs, declared["profile"]], []
    for drawn in zip(*pm.draw(variables, replicates, random_seed=0, mode="FAST_COMPILE"), strict=True):
        truth = {variable.name: value for variable, value in zip(variables, drawn, strict=True)}
        values = truth.pop("profile").copy()
        truth["gap"], values[GAPS] = values[GAPS], np.nan
        layout = Layout(replace(complete, study=replace(study, values=values)))
        chain, kept = AlongTractChain(*layout.first_guess(), layout.arrays, PRIORS, rng), []
        chain.advance(150)
        for _ in range(DRAWS):
            chain.advance(THIN)
            kept.append(_firsts(chain.draw()))
        ranks.append((pd.DataFrame(kept) < _firsts(truth)[kept[0].index]).sum())
    return pd.DataFrame(ranks)


def _firsts(draw: dict[str, Any]) -> pd.Series:
    return pd.Series({name: np.ravel(values)[0] for name, values in draw.items()})


def calibration_page(small: bool) -> Page:
    """Ranks of the truth."""
    ranks = ranks_of_truths(3 if small else 100)
    parts = {"scales": ranks.iloc[:, :5], "the rest": ranks.iloc[:, 5:]}
    return ranks_page("Calibration of the along-tract sampler", parts, DRAWS)


if __name__ == "__main__":
    run_script("calibrate_along_tract", calibration_page)
