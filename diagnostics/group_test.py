"""The error rate and power of the test between groups of scans, beside t-tests on mean features."""

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import stats

import bayesfiber as bf
from bayesfiber.core.parallel import map_threads
from bayesfiber.report.page import Listing, Page, Section
from bayesfiber.simulate.fibers import simulate_bundles
from diagnostics.frame import run_script

SUBJECTS, FIBERS, ALPHA = 8, 30, 0.05
EVEN = (0.35, 0.3, 0.35)
# The second group's shift in mm, and its mix of three sub-bundles in a row.
STUDIES = {
    "no difference": (0.0, EVEN),
    "a shift of 1.5 mm": (1.5, EVEN),
    "a change of mix that keeps the mean": (0.0, (0.22, 0.56, 0.22)),
}


def study(space: bf.ShapeSpace, shift_mm: float, mix: tuple[float, ...], rng: Generator) -> dict[str, bool]:
    """Whether each test rejects. Subjects also differ among themselves, by 0.7 mm and in their mix."""
    tracts = {}
    for subject in range(2 * SUBJECTS):
        shift, shares = (shift_mm, mix) if subject >= SUBJECTS else (0.0, EVEN)
        sizes = rng.multinomial(FIBERS, rng.dirichlet(100 * np.array(shares))).tolist()
        tracts[f"{subject:02}"] = simulate_bundles(sizes, rng, gap_mm=8, shift_mm=shift + rng.normal(0, 0.7))[0]
    scans, model = bf.Scans.from_tractograms(tracts, space=space, jobs=1), bf.NestedMixture(max_components=8)
    fit = model.fit(scans, chains=1, draws=10, seed=int(rng.integers(2**31)), jobs=1)
    groups = dict(zip(tracts, "a" * SUBJECTS + "b" * SUBJECTS, strict=True))
    means = np.array([one.matrix(model.components).mean(axis=0) for one in scans.features.values()])
    least = stats.ttest_ind(means[:SUBJECTS], means[SUBJECTS:]).pvalue.min()
    return {
        "ours": bf.compare_groups(fit, groups, permutations=499).p_value <= ALPHA,
        "t-tests": least * means.shape[1] <= ALPHA,
    }


def rejections(small: bool) -> Page:
    """How often each test rejects, with no difference and with planted ones."""
    rng, rows = np.random.default_rng(0), []
    space = bf.ShapeSpace.learn(simulate_bundles([100] * 3, rng, gap_mm=8)[0])
    for name, planted in STUDIES.items():
        count = 3 if small else 400 if name == "no difference" else 100
        found = pd.DataFrame(
            map_threads(lambda own, planted=planted: study(space, *planted, own), rng.spawn(count), None)
        )
        rows.append({"groups differ by": name, "studies": count, **found.mean()})
    null = rows[0]
    margin = 1.96 * np.sqrt(ALPHA * (1 - ALPHA) / null["studies"])
    caption = (
        f"Share of simulated studies with p ≤ {ALPHA}: {SUBJECTS} subjects a group, {FIBERS} fibers each. "
        "The t-tests are Bonferroni-corrected."
    )
    answer = f"With no difference the test rejects {null['ours']:.1%} of studies; an exact one gives 5% ± {margin:.1%}."
    return Page(
        "Calibration of the group test", answer, [Section("Rejections", [Listing(pd.DataFrame(rows), caption)])]
    )


if __name__ == "__main__":
    run_script("group_test", rejections)
