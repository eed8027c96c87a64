"""The population model's error rate, coverage and power, in studies made from the real people of ``hcp10_clusters``."""

from dataclasses import dataclass
from itertools import cycle, islice

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import stats

import bayesfiber as bf
from bayesfiber.curves.dictionary import lengths_of
from bayesfiber.curves.regression.study import Study
from bayesfiber.report.page import Listing, Page, Section
from benchmarks.people import bend, large_clusters, new_person, registered, scans_of
from diagnostics.frame import FailedCheck, run_script

ALPHA, RESAMPLES, NULL_STUDIES, COVERAGE_STUDIES, POWER_STUDIES = 0.05, 199, 1000, 300, 300


@dataclass(frozen=True)
class Plan:
    """Two groups, and what is done to the second. A ``confounder`` is 1.5 SDs higher there, and acts on the bundle."""

    people: tuple[int, int] = (15, 15)
    fibers: tuple[int, int] = (40, 40)
    variability: float = 1.0
    confounder: str | None = None
    bend_mm: float = 0.0
    lean: float = 0.0

    @property
    def formula(self) -> str:
        return f"~ group + {self.confounder}" if self.confounder else "~ group"

    def draw(self, cluster: str, rng: Generator) -> tuple[dict[str, np.ndarray], pd.DataFrame]:
        """Scans that lay in random poses and were registered, and their table."""
        group = np.repeat([0, 1], self.people)
        covariate, scans = rng.normal(size=len(group)) + 1.5 * group, []
        for second, value in zip(group, covariate, strict=True):
            curves = new_person(cluster, self.fibers[second], rng, self.variability**second, self.lean * second)
            curves += bend(cluster) * (self.bend_mm * second + 1.5 * value * (self.confounder == "age"))
            scans.append(curves * (1 + 0.04 * value * (self.confounder == "head")))
        names = [f"{at:03}" for at in range(len(group))]
        table = pd.DataFrame({"scan": names, "group": np.array(["a", "b"])[group], "age": covariate, "head": covariate})
        return dict(zip(names, registered(scans, rng), strict=True)), table


NULLS = {
    "5 against 5": Plan(people=(5, 5)),
    "30 scans of 200 fibers against 8 of 15": Plan(people=(30, 8), fibers=(200, 15)),
    "20 against 10 who are 1.5 times as variable": Plan(people=(20, 10), variability=1.5),
    "a confounding age, in the formula": Plan(confounder="age"),
    "a confounding head size, in the formula": Plan(confounder="head"),
}
BENDS_MM = (0.0, 0.5, 1.0, 3.0)
EFFECTS = {
    "a bend of 1 mm": Plan(bend_mm=1.0),
    "a mix of 65:35 for 50:50": Plan(lean=0.3),
}


def rejections(plan: Plan, studies: int, seed: int) -> dict[str, float]:
    """The share of studies in which each test rejects. They are taken from each large cluster in turn."""
    rng, found = np.random.default_rng(seed), []
    for number, cluster in enumerate(islice(cycle(large_clusters()), studies)):
        curves, table = plan.draw(cluster, rng)
        study, lengths = Study.of(curves, "rigid", table, plan.formula), [lengths_of(c).mean() for c in curves.values()]
        # The usual measures of a bundle, with its first three scores of shape.
        measures = np.column_stack([lengths, study.scores.volumes_mm3, study.scores.values[:, :3]])
        least = stats.ttest_ind(*np.split(measures, plan.people[:1]), equal_var=False).pvalue.min()
        found.append((study.test("group", number, RESAMPLES).p_value, least * measures.shape[1]))
    return {"studies": studies, **dict(zip(("ours", "t-tests"), (np.array(found) <= ALPHA).mean(axis=0), strict=True))}


def coverage(bend_mm: float, studies: int, seed: int) -> dict[str, float]:
    """How often the 95% intervals hold a planted bend: its whole size, and its size at each node."""
    rng, found = np.random.default_rng(seed), []
    for number, cluster in enumerate(islice(cycle(large_clusters()), studies)):
        curves, table = Plan(bend_mm=bend_mm).draw(cluster, rng)
        fit = bf.PopulationModel("~ group").fit(scans_of(curves), table=table, chains=1, draws=400, seed=number)
        whole, along, sizes = fit.effects.iloc[0], fit.along(), bend_mm * np.linalg.norm(bend(cluster), axis=1)
        sizes = max(sizes, sizes[::-1], key=lambda one: one @ along["displacement_mm"])
        at_nodes = ((along["low"] <= sizes) & (sizes <= along["high"])).mean()
        found.append((whole["displacement_mm"], whole["low"] <= bend_mm <= whole["high"], at_nodes))
    sizes, held, at_nodes = np.transpose(found)
    return {"studies": studies, "median estimate": np.median(sizes), "whole": held.mean(), "nodes": at_nodes.mean()}


def calibration(small: bool) -> Page:
    """How often the test rejects with no difference and with planted ones, and how often intervals cover."""
    nulls, power, covered = (
        pd.DataFrame(
            [{"study": name, **measure(plan, 2 if small else studies, seed)} for seed, (name, plan) in enumerate(plans)]
        )
        for measure, plans, studies in (
            (rejections, NULLS.items(), NULL_STUDIES),
            (rejections, EFFECTS.items(), POWER_STUDIES),
            (coverage, [(f"a bend of {size:g} mm", size) for size in BENDS_MM], COVERAGE_STUDIES),
        )
    )
    margin = 3 * np.sqrt(ALPHA * (1 - ALPHA) / nulls["studies"][0])
    answer = (
        f"With no difference the test rejects {nulls['ours'].min():.1%} to {nulls['ours'].max():.1%} of studies. "
        f"Intervals cover {covered['whole'].mean():.1%} of planted bends."
    )
    blocks = [
        Listing(nulls, f"No difference: the share of studies with p ≤ {ALPHA}. The t-tests take no covariates."),
        Listing(power, "Planted differences. The t-tests are Welch's, on five measures, with Bonferroni's correction."),
        Listing(covered.round(3), "The share of 95% intervals that hold the planted size."),
    ]
    held = nulls["ours"].max() <= ALPHA + margin and covered["whole"].mean() >= 0.92
    return (Page if held else FailedCheck)("Calibration of the population model", answer, [Section("Studies", blocks)])


if __name__ == "__main__":
    run_script("group_test", calibration)
