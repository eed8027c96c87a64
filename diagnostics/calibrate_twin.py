"""Do the twin model's 95% intervals cover the truth, and does its test keep its level? Writes report.html."""

import numpy as np
import pandas as pd
from scipy import stats

from bayesfiber import TwinModel
from bayesfiber.plots.style import GRAY, colour_of, new_figure
from bayesfiber.report.page import Listing, Page, Picture, Section
from bayesfiber.simulate.twins import simulate_twins
from diagnostics.frame import FailedCheck, run_script

PAIRS, MISSING, MARGIN = 400, 0.05, 0.05
FIXED = [(0.5, 0.2, 0.3), (0.3, 0.3, 0.4), (0.7, 0.1, 0.2), (0.2, 0.1, 0.7), (0.7, 0.0, 0.3), (0.0, 0.4, 0.6)]


def study(truth: np.ndarray, rng: np.random.Generator) -> tuple[dict[str, float], np.ndarray]:
    """The coverage of each share and the test's rejections; and the rank of each true h² among its draws."""
    fit = TwinModel().fit(simulate_twins(truth, PAIRS, rng, MISSING))
    draws = fit.groups["posterior"]["share"].values
    low, high = np.quantile(draws, [0.025, 0.975], axis=(0, 1))
    covered = ((low <= truth) & (truth <= high)).mean(axis=0)
    row = dict(zip(["covers h²", "covers c²", "covers e²"], covered, strict=True))
    return row | {"rejects A = 0": (fit.results["p"] < 0.05).mean()}, (draws[..., 0] < truth[:, 0]).mean(axis=(0, 1))


def coverage_page(small: bool) -> Page:
    """Coverage of the intervals, and ranks of the truth."""
    count, rng = 40 if small else 1000, np.random.default_rng(0)
    truths = {
        f"uniform, every share above {MARGIN}": MARGIN + (1 - 3 * MARGIN) * rng.dirichlet(np.ones(3), count),
        "from the prior": rng.dirichlet(TwinModel().concentration, count),
        **{"h² {}, c² {}, e² {}".format(*shares): np.tile(shares, (count, 1)) for shares in FIXED},
    }
    results = {name: study(truth, rng) for name, truth in truths.items()}
    table = pd.DataFrame([{"true shares": name, **row} for name, (row, _) in results.items()])

    figure, (axes,) = new_figure()
    axes.axhspan(*(count / 20 + np.array([-2, 2]) * np.sqrt(count * 0.05 * 0.95)), color=GRAY, alpha=0.5)
    axes.hist(results["from the prior"][1], np.linspace(0, 1, 21), histtype="step", color=colour_of(0), linewidth=2)
    axes.set(xlabel="rank of the true h² among its draws", ylabel="simulations")
    answer = f"Off the boundary, 95% intervals cover the true h² in {table['covers h²'][0]:.1%} of {count:,} studies."
    blocks = [
        Listing(table, f"{count:,} studies a row, of {PAIRS} pairs, with two covariates and {MISSING:.0%} missing."),
        "A share of exactly 0 is on the boundary: no central interval holds it, and the other intervals suffer. "
        "Where h² is 0, the last column is the test's level, and should be near 0.05.",
        Picture(figure, "With truths from the prior, a right sampler gives flat ranks, mostly within the band."),
    ]
    flat = stats.chisquare(np.histogram(results["from the prior"][1], np.linspace(0, 1, 21))[0]).pvalue > 0.001
    page = Page if flat and 0.93 <= table["covers h²"][0] <= 0.97 else FailedCheck
    return page("Calibration of the twin model", answer, [Section("Coverage", blocks)])


if __name__ == "__main__":
    run_script("calibrate_twin", coverage_page)
