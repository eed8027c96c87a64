import numpy as np
import pytest
import xarray as xr

from bayesfiber.posterior.diagnosis import diagnose_draws
from bayesfiber.posterior.generations import import_arviz
from bayesfiber.posterior.sampling import Sampling, labelled, run_until_passed

NOISE = np.random.default_rng(0).normal(size=(4, 500))


def diagnose(dispersed=True, **quantities):
    return diagnose_draws(
        xr.Dataset({name: (("chain", "draw"), values) for name, values in quantities.items()}), dispersed
    )


def test_independent_draws_pass_with_arvizs_figures():
    diagnosis, dataset = diagnose(x=NOISE), xr.Dataset({"x": (("chain", "draw"), NOISE)})
    assert (diagnosis.verdict, diagnosis.reasons) == ("ok", [])
    assert diagnosis.max_r_hat == pytest.approx(float(import_arviz().rhat(dataset)["x"]))
    assert diagnosis.min_ess_bulk == pytest.approx(float(import_arviz().ess(dataset)["x"]))


def test_a_quantity_constant_in_each_chain_but_not_across_them_fails():
    diagnosis = diagnose(x=NOISE, clusters=np.repeat([[3], [3], [3], [2]], 500, axis=1))
    assert diagnosis.verdict == "fail"
    assert "stuck in different modes: clusters" in diagnosis.reasons[0]


def test_a_constant_is_listed_and_passes_only_after_dispersed_starts():
    constant = np.ones((4, 500))
    assert diagnose(x=NOISE, k=constant).constant == ["k"]
    assert diagnose(x=NOISE, k=constant).verdict == "ok"
    assert diagnose(x=NOISE, k=constant).min_ess_bulk == diagnose(x=NOISE).min_ess_bulk
    assert diagnose(False, x=NOISE, k=constant).verdict == "warn"


@pytest.mark.parametrize(
    ("draws", "verdict"),
    [
        (NOISE + [[0], [0], [0], [3]], "fail"),  # noqa: RUF005
        (NOISE[:, :40], "warn"),
        (NOISE[:1], "warn"),
        (np.where(NOISE > 3, np.nan, NOISE), "fail"),
        (np.median(NOISE) < NOISE, "ok"),
    ],
)
def test_verdicts(draws, verdict):
    assert diagnose(x=draws).verdict == verdict


class Sticky:
    def __init__(self, rng):
        self.rng, self.value, self.sweeps = rng, 0.0, 0

    def advance(self, sweeps):
        for _ in range(sweeps):
            self.value, self.sweeps = 0.95 * self.value + self.rng.normal(), self.sweeps + 1

    def draw(self):
        return {"x": self.value, "sweep": self.sweeps}


@pytest.mark.parametrize(("budget", "stopped"), [(1500, "budget"), (50_000, "passed")])
def test_a_run_goes_on_until_it_passes_or_its_budget_is_spent(budget, stopped):
    sampling = Sampling(budget=budget)
    judge = lambda draws: diagnose_draws(labelled(draws, {"x": ()}, {}), True)  # noqa: E731
    draws, effort = run_until_passed([Sticky(rng) for rng in sampling.generators()], judge, sampling, 100)
    assert effort.stopped == stopped
    assert (judge(draws).verdict == "ok") == (stopped == "passed")
    assert draws["sweep"].max() == effort.sweeps <= budget
    assert effort.thin > 1
    assert (np.diff(draws["sweep"]) == effort.thin).all()
