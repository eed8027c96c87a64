"""How often do the along-tract methods find something in null studies that are dealt from real people?"""

import numpy as np
import pandas as pd
from scipy import stats

import bayesfiber as bf
from bayesfiber.report.page import Listing, Page, Section
from benchmarks.dealt_studies import NULL_STUDIES
from diagnostics.frame import FailedCheck, run_script

ALPHA, TRACTS = 0.05, 4


def errors_in(name: str, studies: int, bayesian: bool) -> int:
    deal, terms, term = NULL_STUDIES[name]
    errors = 0
    for seed in range(studies):
        profiles, formula = deal(np.random.default_rng([1, seed]), 2 if bayesian else TRACTS), f"fa ~ {terms}"
        if bayesian:
            result = bf.AlongTractModel(formula, term=term).fit(profiles, seed=seed, chains=1, draws=200, jobs=1)
        else:
            result = bf.tfce_test(profiles, formula, term=term, permutations=199, seed=seed, jobs=1)
        errors += bool(result.passed.any())
    return errors


def error_page(small: bool) -> Page:
    """The family-wise error of the resampling test, and how often the Bayesian band excludes 0."""
    tested, fitted = (3, 1) if small else (1000, 200)
    table = pd.DataFrame(
        {"study": name, "resampling": errors_in(name, tested, False), "Bayes": errors_in(name, fitted, True)}
        for name in NULL_STUDIES
    )
    excess = stats.binom.sf(table[["resampling", "Bayes"]] - 1, [tested, fitted], ALPHA)
    table[["resampling", "Bayes"]] = table[["resampling", "Bayes"]] / [tested, fitted]
    caption = f"{tested:,} studies of {TRACTS} tracts a row for resampling, and {fitted} of 2 tracts for Bayes."
    answer = f"The family-wise error runs from {table['resampling'].min():.1%} to {table['resampling'].max():.1%}."
    page = Page if excess.min() > 0.01 / excess.size else FailedCheck
    return page("Error rates along tracts", answer, [Section("Null studies", [Listing(table, caption)])])


if __name__ == "__main__":
    run_script("error_rates", error_page)
