"""Are short and long effects found among real people's profiles, and does the Bayesian band hold them?"""

import numpy as np
import pandas as pd
from scipy import stats

import bayesfiber as bf
from bayesfiber.report.page import Listing, Page, Section
from benchmarks.dealt_studies import planted
from diagnostics.frame import FailedCheck, run_script

# Widths in nodes, with sizes in standard deviations at which power is neither 0 nor 1.
PLANTED = {10: 1.2, 30: 0.9, 90: 0.7}
FORMULA = "fa ~ group"


def power(width: int, studies: int, tracts: int) -> dict[str, float]:
    """How often a planted node passes: by default, by one exponent alone, and by Bonferroni's rule on Welch's t."""
    rows = []
    for seed in range(studies):
        profiles, effect = planted(np.random.default_rng([2, width, seed]), tracts, width, PLANTED[width], False)
        passed = {
            name: bf.tfce_test(profiles, FORMULA, extent_power=exponent, permutations=199, seed=seed, jobs=1).passed
            for name, exponent in (("default", None), ("E = 0.5", 0.5), ("E = 2", 2))
        }
        groups = np.split(profiles.values["fa"][:, effect > 0], 2)
        bonferroni = stats.ttest_ind(*groups, equal_var=False, nan_policy="omit").pvalue <= 0.05 / len(effect)
        rows.append(
            {name: nodes[effect > 0].any() for name, nodes in passed.items()} | {"Bonferroni": bonferroni.any()}
        )
    return {"width": width, "size": PLANTED[width], **pd.DataFrame(rows).mean()}


def coverage(width: int, smooth: bool, studies: int) -> dict[str, object]:
    """How often the band holds the effect at every node of two tracts, and how often it finds it."""
    rows = []
    for seed in range(studies):
        profiles, effect = planted(np.random.default_rng([3, width, seed]), 2, width, 1.4, smooth)
        fit = bf.AlongTractModel(FORMULA).fit(profiles, seed=seed, chains=1, draws=300, jobs=1)
        missed = (fit.results["low"] > effect) | (fit.results["high"] < effect)
        rows.append({"holds the truth": not missed.any(), "power": fit.passed[effect > 0].any()})
    return {"width": width, "shape": "smooth" if smooth else "box", **pd.DataFrame(rows).mean()}


def planted_page(small: bool) -> Page:
    """Power at three widths, and the band's coverage."""
    studies, tracts = (1, 2) if small else (100, 20)
    powers = pd.DataFrame(power(width, studies, tracts) for width in PLANTED)
    bands = pd.DataFrame(coverage(width, smooth, studies) for width in PLANTED for smooth in (True, False))
    behind = (powers[["E = 0.5", "E = 2", "Bonferroni"]].max(axis=1) - powers["default"]).max()
    blocks = [
        Listing(powers, f"Power in {studies} studies a row, of 24 against 24 people and {tracts} tracts."),
        Listing(bands, f"The 95% band in {studies} studies a row, with a peak of 1.4 standard deviations."),
    ]
    answer = (
        f"The default is at most {100 * behind:.0f} points behind the best single method, and the band holds the whole "
        f"truth in {bands['holds the truth'].min():.0%} of studies or more."
    )
    page = Page if behind <= 0.1 + 1e-9 and bands["holds the truth"].min() >= 0.9 else FailedCheck
    return page("Planted effects along tracts", answer, [Section("Planted effects", blocks)])


if __name__ == "__main__":
    run_script("planted_effects", planted_page)
