import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesfiber as bf
from bayesfiber.core.geometry import resample
from bayesfiber.curves.regression.scores import tube_volume_mm3
from bayesfiber.curves.regression.sizes import length_interval
from bayesfiber.curves.regression.study import Study
from bayesfiber.simulate.fibers import simulate_bundles, simulate_scans, warped
from benchmarks.people import random_pose

pytestmark = pytest.mark.filterwarnings("ignore::bayesfiber.core.notes.InputWarning")
SHORT = {"chains": 2, "draws": 250, "budget": 1}


@pytest.fixture(scope="module")
def space():
    return bf.ShapeSpace.learn(simulate_bundles([40, 40], np.random.default_rng(0))[0])


@pytest.fixture(scope="module")
def study(space):
    """Twenty people, half of them scanned twice. People vary by 1 mm, and patients lie 3 mm higher."""
    rng, tracts, rows = np.random.default_rng(0), {}, []
    for person in range(20):
        age, own = rng.uniform(20, 70), rng.integers(2**31)
        for visit in range(1 + person // 10):
            bundle = simulate_bundles([rng.integers(15, 60)], rng, shift_mm=3 * (person % 2))[0]
            tracts[f"{person}-{visit}"] = warped(bundle, 1.0, np.random.default_rng(own))
            rows.append((f"{person}-{visit}", person, ["control", "patient"][person % 2], age))
    table = pd.DataFrame(rows, columns=["scan", "subject", "group", "age"])
    scans = bf.Scans.from_tractograms(tracts, space=space, register="none")
    return scans, table, bf.PopulationModel("~ group + age").fit(scans, table=table)


def test_a_planted_shift_is_found_with_its_size_and_direction(study):
    fit = study[2]
    group, age = fit.effects.set_index("term").loc[["group", "age"]].itertuples()
    assert fit.diagnose().verdict == "ok"
    assert group.p < 0.01 < age.p
    assert 2 < group.low < 3 < group.high < 4
    assert age.low == 0
    np.testing.assert_allclose(fit.along()[["right_mm", "forward_mm", "up_mm"]].mean(), [0, 0, 3], atol=0.6)
    assert fit.icc.at["shape", "low"] < 1 / (1 + 16 / 33) < fit.icc.at["shape", "high"] + 0.05


def test_what_is_left_once_effects_are_integrated_out_is_a_multivariate_normal(study):
    problem = bf.PopulationModel("~ group + age").meet(*study[:2])
    own, log_sd = problem.study, np.random.default_rng(0).normal(-1, 0.5, (2, len(problem.typical_sd), 3))
    same, expected = own.person[:, None] == own.person, []
    for sd in np.exp(log_sd[:, 0]):
        covariance = same * sd[own.stratum][own.person] ** 2 + np.diag(sd[-1] ** 2 + problem.sampling_variance[:, 0])
        covariance += own.matrix * problem.effect_sd[:, 0] ** 2 @ own.matrix.T
        prior = stats.norm.logpdf(np.log(sd), np.log(problem.typical_sd[0]), problem.sd_doubt).sum()
        expected.append(stats.multivariate_normal(cov=covariance).logpdf(own.scores.values[:, 0]) + prior)
    assert np.diff(problem.conditional(log_sd).log_density[:, 0]) == pytest.approx(np.diff(expected))


def test_the_sampler_draws_a_standard_deviation_as_quadrature_gives_it(study):
    scans, table = study[0], study[1].drop(columns="subject")[:6]
    problem, grid = bf.PopulationModel().meet(scans, table), np.linspace(-5, 4, 300)
    density = np.exp(
        problem.conditional(np.tile(grid[:, None, None], (1, len(problem.typical_sd), 1))).log_density[:, 0]
    )
    drawn = np.log(bf.PopulationModel().fit(scans, table=table).groups["posterior"]["person_sd"][..., 0, 0].values)
    mean = np.average(grid, weights=density)
    assert drawn.mean() == pytest.approx(mean, abs=0.03)
    assert drawn.var() == pytest.approx(np.average((grid - mean) ** 2, weights=density), rel=0.12)


@pytest.mark.slow
def test_our_draws_serve_the_declaration_and_nuts_agrees(study):
    import pymc as pm

    scans, table, fit = study
    declared = bf.PopulationModel("~ group + age").build(scans, table)
    some = fit.idata.isel(draw=slice(3))
    pm.compute_log_likelihood(some, model=declared, progressbar=False)
    np.testing.assert_allclose(some["log_likelihood"]["scores"], fit.log_likelihood()[:, :3], rtol=1e-6)
    drawn = pm.sample_posterior_predictive(some, declared, random_seed=0, progressbar=False)["posterior_predictive"]
    seen = float(fit.groups["scans"]["scores"][:, 0].std())
    assert float(drawn["scores"][..., 0, 0].std()) == pytest.approx(seen, rel=0.3)
    nuts = bf.PopulationModel("~ group + age").fit(scans, table=table, sampler="nuts", chains=1, draws=150, jobs=1)
    for name in ("displacement_mm", "person_sd_mm", "scan_sd_mm"):
        np.testing.assert_allclose(*(one.monitored[name].mean(["chain", "draw"]) for one in (nuts, fit)), rtol=0.15)


def test_a_change_of_mix_is_reported_as_one_and_moves_nothing(space):
    rng = np.random.default_rng(0)
    tracts = simulate_scans([[0.7, 0.3]] * 8 + [[0.3, 0.7]] * 8, 60, rng)
    scans = bf.Scans.from_tractograms(
        {name: one.transformed(random_pose(rng)) for name, one in tracts.items()}, space=space
    )
    fit = bf.PopulationModel("~ group").fit(
        scans, table=pd.DataFrame({"group": list("a" * 8 + "b" * 8)}, list(tracts)), **SHORT
    )
    assert fit.effects["p"][0] < 0.01
    assert fit.effects["high"][0] < 1
    np.testing.assert_allclose(fit.mix()["change"].abs(), [0.4, 0.4], atol=0.1)


def null_p_values(sizes, spreads, studies, confounded=False, twins=False):
    rng, found = np.random.default_rng(0), []
    pool, group = resample(simulate_bundles([3000], rng)[0], 5), (np.arange(len(sizes)) >= len(sizes) * 2 / 3) * 1
    for seed in range(studies):
        age = rng.normal(size=len(sizes)) + 1.5 * group
        own = rng.normal(size=(len(sizes), 5, 3)) * np.reshape(spreads, (-1, 1, 1)) + confounded * age[:, None, None]
        own = np.repeat(own[::2], 2, axis=0) if twins else own
        curves = {f"{at:02}": pool[rng.integers(3000, size=size)] + own[at] for at, size in enumerate(sizes)}
        table = pd.DataFrame({"scan": list(curves), "group": group, "age": age})
        table = table.assign(family=np.arange(len(sizes)) // 2) if twins else table
        found.append(
            Study.of(curves, "none", table, "group + age" if confounded else "group").test("group", seed, 99).p_value
        )
    return np.array(found)


@pytest.mark.slow
@pytest.mark.parametrize(
    "null",
    [
        {"sizes": [60] * 16 + [6] * 8, "spreads": [0.3] * 16 + [0.6] * 8},
        {"sizes": [10] * 24, "spreads": [1] * 24, "confounded": True},
        {"sizes": [10] * 24, "spreads": [1] * 24, "twins": True},
    ],
    ids=["small and variable", "confounded", "twins"],
)
def test_p_values_are_uniform_when_groups_do_not_differ(null):
    found = null_p_values(**null, studies=120)
    assert (found <= 0.05).mean() < 0.11
    assert found.mean() == pytest.approx(0.5, abs=0.09)


@pytest.mark.parametrize("length", [1.0, 4.0])
def test_the_interval_of_a_length_covers_it_where_noise_would_lengthen_it(length):
    rng, sd = np.random.default_rng(0), 0.7 ** np.arange(12)
    noise, truth = rng.normal(size=(200, 12)) * sd, np.full(12, length / np.sqrt(12))
    found = np.array(
        [length_interval(truth + rng.normal(size=12) * sd + noise - noise.mean(axis=0)) for _ in range(400)]
    )
    assert 0.92 < ((found[:, 1] <= length) & (length <= found[:, 2])).mean() < 0.99
    assert np.median(found[:, 0]) == pytest.approx(length, abs=0.2)


def test_a_sure_displacement_is_not_hidden_by_noise_in_other_directions():
    noise = np.random.default_rng(0).normal(size=(500, 3)) * [1.0, 1.0, 0.01]
    length, low, high = length_interval(noise - noise.mean(axis=0) + np.array([0.3, -0.5, 1.0]))
    assert 0 < low <= length < 1.2 < high


def test_the_interval_of_a_length_in_one_direction_is_the_normal_one():
    noise = stats.norm.ppf(np.linspace(0.001, 0.999, 500))[:, None]
    assert length_interval(10 + noise) == pytest.approx((10, 10 - 1.96, 10 + 1.96), abs=0.05)


@pytest.mark.parametrize("fibers", [15, 1000])
def test_a_cylinder_has_its_volume_however_many_fibers_fill_it(fibers):
    rng, volumes = np.random.default_rng(0), []
    for _ in range(50):
        across = 3 * np.sqrt(rng.random(fibers)) * np.exp(2j * np.pi * rng.random(fibers))
        curves = np.column_stack([across.real, across.imag, 0 * across.real])[:, None] + np.linspace(0, [0, 0, 80], 16)
        volumes.append(tube_volume_mm3(curves @ random_pose(rng, 0, 40)[:3, :3]))
    assert np.mean(volumes) == pytest.approx(np.pi * 9 * 80, rel=0.06)


def test_head_size_can_be_taken_out_and_stays_in_the_measures(space):
    rng, sizes = np.random.default_rng(0), np.repeat([1.0, 1.15], 6)
    tracts = {
        f"{at:02}": simulate_bundles([100], rng)[0].transformed(np.diag([size, size, size, 1]))
        for at, size in enumerate(sizes)
    }
    table = pd.DataFrame({"scan": list(tracts), "group": sizes > 1})
    rigid, resized = (
        bf.PopulationModel("~ group").fit(
            bf.Scans.from_tractograms(tracts, space=space, register=how), table=table, **SHORT
        )
        for how in ("rigid", "similarity")
    )
    assert rigid.effects["p"][0] < 0.01 < resized.effects["p"][0]
    assert resized.effects["high"][0] < 0.5 < 3 < rigid.effects["low"][0]
    means = resized.measures.groupby(sizes)[["size", "length_mm", "volume_mm3"]].mean()
    np.testing.assert_allclose(means.iloc[1] / means.iloc[0], 1.15 ** np.array([1, 1, 3]), rtol=0.08)


@pytest.mark.parametrize(
    ("formula", "change", "cause"),
    [
        ("fa ~ group", lambda table: table, "Write it as '~ group'"),
        ("~ height", lambda table: table, "no column 'height'"),
        ("~ group", lambda table: table.assign(scan="x"), "'x' is no scan"),
        ("~ group", lambda table: table.assign(subject=table["group"]), "2 people with streamlines are too few"),
    ],
)
def test_a_study_that_cannot_be_fitted_is_refused(study, formula, change, cause):
    with pytest.raises(bf.InputError, match=cause):
        bf.PopulationModel(formula).fit(study[0], table=change(study[1]))
