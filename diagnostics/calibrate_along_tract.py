"""Null error rates and power of the along-tract methods, and simulation-based calibration of the sampler."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayesfiber.along_tract.fitting.data import ScaledStudy
from bayesfiber.along_tract.fitting.fit import AlongTractFit
from bayesfiber.along_tract.model import AlongTractModel
from bayesfiber.along_tract.resampling_test import tfce_test
from bayesfiber.along_tract.sampler.chain import AlongTractChain
from bayesfiber.along_tract.sampler.waves import interpolated
from bayesfiber.report.page import Listing, Page, Section
from bayesfiber.simulate.profiles import RESIDUAL_SD, planted_effect, simulate_profiles
from bayesfiber.studies.tract_profiles import TractProfiles
from bayesfiber.studies.tract_study import prepare_study
from diagnostics.frame import run_script

ALPHA, PERMUTATIONS, TRACTS, NODES = 0.05, 499, 4, 50
UNEVEN = np.arange(48) % 4 + 1
NULL_STUDIES: dict[str, tuple[str, dict[str, Any]]] = {
    "two groups": ("fa ~ group", {}),
    "a confounder": ("fa ~ group + age", {"confounding": 1.5}),
    "missing nodes": ("fa ~ group", {"missing": 0.1}),
    "repeat scans": ("fa ~ group", {"visits": UNEVEN}),
    "all three": ("fa ~ group + age", {"confounding": 1.5, "missing": 0.1, "visits": UNEVEN}),
    "change within subjects, with gaps": ("fa ~ visit + age", {"missing": 0.1, "visits": UNEVEN}),
    "one scan a control, four a patient": ("fa ~ group", {"visits": np.repeat([1, 4], 24)}),
}
PLANTED = [(0.1, 1.4), (0.3, 1.0), (0.3, 1.4), (0.9, 1.0)]


def by_permutation(profiles: TractProfiles, formula: str, seed: int) -> dict[str, np.ndarray]:
    """The nodes that pass TFCE, and Bonferroni's rule on the same t values, which assumes one scan a subject."""
    result = tfce_test(profiles, formula, permutations=PERMUTATIONS, seed=seed, jobs=1)
    freedom = result.results["n"] - len(result.study.design.columns)
    p_values = 2 * stats.t.sf(result.results["t"].abs(), freedom)
    return {"TFCE": result.passed, "Bonferroni": p_values <= ALPHA / len(p_values)}


def by_posterior(profiles: TractProfiles, formula: str, seed: int) -> AlongTractFit:
    return AlongTractModel(formula).fit(profiles, seed=seed, chains=1, draws=300, jobs=1)


def null_rates(studies: int, fitted: int) -> pd.DataFrame:
    """How often anything is found where there is nothing. The first ``fitted`` studies also get the Bayesian model."""
    rows = []
    for kind, (name, (formula, options)) in enumerate(NULL_STUDIES.items()):
        errors, bayes_errors = 0, 0
        for seed in range(studies):
            profiles = simulate_profiles(np.random.default_rng([kind, seed]), tracts=TRACTS, nodes=NODES, **options)
            errors += by_permutation(profiles, formula, seed)["TFCE"].any()
            bayes_errors += seed < fitted and by_posterior(profiles, formula, seed).passed.any()
        p_value = stats.binomtest(int(errors), studies, ALPHA).pvalue
        rows.append({"study": name, "TFCE": errors / studies, "p against 5%": p_value, "Bayes": bayes_errors / fitted})
    return pd.DataFrame(rows)


def power(studies: int) -> pd.DataFrame:
    """How often a node of the planted stretch is found, how often a node outside it, and the band's coverage."""
    rows = []
    for kind, (width, size) in enumerate(PLANTED):
        effect = planted_effect(TRACTS, NODES, size * RESIDUAL_SD, width)
        for seed in range(studies):
            profiles = simulate_profiles(
                np.random.default_rng([99, kind, seed]), tracts=TRACTS, nodes=NODES, effect=effect
            )
            fit = by_posterior(profiles, "fa ~ group + age", seed)
            passed = by_permutation(profiles, "fa ~ group + age", seed) | {"Bayes": fit.passed}
            rows.append(
                {"width": width, "peak (SD)": size}
                | {f"{method}: power": nodes[effect > 0].any() for method, nodes in passed.items()}
                | {f"{method}: outside": nodes[effect == 0].any() for method, nodes in passed.items()}
                | {"band holds the truth": ((fit.results["low"] <= effect) & (effect <= fit.results["high"])).all()}
            )
    return pd.DataFrame(rows).groupby(["width", "peak (SD)"]).mean().reset_index()


def ranks_of_truths(replicates: int, draws: int = 99, thin: int = 10) -> pd.DataFrame:
    """The rank of each truth, drawn from the PyMC declaration, among our sampler's draws given its data.

    The data have gaps and repeats. The units are fixed here; a real fit takes them from its data.
    """
    import pymc as pm

    rng, model = np.random.default_rng(0), AlongTractModel("fa ~ group + visit")
    profiles = simulate_profiles(rng, subjects=10, tracts=2, nodes=4, visits=np.arange(10) % 3 + 1)
    complete = ScaledStudy(
        prepare_study(profiles, model.formula), np.ones(8, bool), np.zeros(8), np.ones(8), np.ones(8)
    )
    declared = model._declare(complete)
    variables = [*declared.free_RVs, declared["profile"]]
    names, ranks = [variable.name for variable in variables], []
    for drawn in zip(*pm.draw(variables, replicates, random_seed=0, mode="FAST_COMPILE"), strict=True):
        truth = dict(zip(names, drawn, strict=True))
        values = truth["profile"].copy()
        truth["gap"] = values[[1, 2, 2, 8], [0, 0, 1, 5]]
        values[[1, 2, 2, 8], [0, 0, 1, 5]] = values[4, 4:] = np.nan
        data = replace(complete, study=replace(complete.study, values=values))
        chain, kept = AlongTractChain(interpolated(values, data.offsets), data.arrays, model._priors, rng), []
        chain.advance(200)
        for _ in range(draws):
            chain.advance(thin)
            kept.append(_ends(chain.draw()))
        ranks.append((pd.DataFrame(kept) < pd.Series(_ends(truth))[list(kept[0])]).sum())
    return pd.DataFrame(ranks)


def _ends(draw: dict[str, Any]) -> dict[str, float]:
    """The first and last element of each variable."""
    ends = {}
    for name, values in draw.items():
        flat = np.ravel(values)
        ends |= {name: flat[0]} if len(flat) == 1 else {f"{name}, first": flat[0], f"{name}, last": flat[-1]}
    return ends


def calibration_page(small: bool) -> Page:
    """Null error rates, power, and ranks of the truth."""
    studies, fitted, powered, replicates = (5, 1, 1, 10) if small else (1000, 20, 50, 200)
    nulls = null_rates(studies, fitted)
    planted = power(powered)
    ranks = ranks_of_truths(replicates)
    p_values = [stats.chisquare(np.bincount(ranks[name] // 10, minlength=10)).pvalue for name in ranks]
    flatness = pd.DataFrame({"quantity": ranks.columns, "p of flat ranks": p_values})
    size = f"48 simulated subjects and {TRACTS} tracts of {NODES} nodes"
    margin = 1.96 * np.sqrt(ALPHA * (1 - ALPHA) / studies)
    counts = f"{studies:,} studies a row for TFCE (5% ± {margin:.1%}) and {fitted} for Bayes, of {size}."
    sections = [
        Section("Family-wise error", [Listing(nulls, counts)]),
        Section("Power", [Listing(planted, f"{powered} studies a row; the width is a share of one tract.")]),
        Section("The sampler", [Listing(flatness, f"Simulation-based calibration, with {replicates} replicates.")]),
    ]
    answer = f"TFCE's family-wise error runs from {nulls['TFCE'].min():.1%} to {nulls['TFCE'].max():.1%}."
    return Page("Calibration of the along-tract methods", answer, sections)


if __name__ == "__main__":
    run_script("calibrate_along_tract", calibration_page)
