from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import stats
from scipy.fft import dct

from bayesfiber.along_tract.fitting.summaries import mean_draws
from bayesfiber.along_tract.model import AlongTractModel
from bayesfiber.along_tract.tables.profiles import load_profiles
from bayesfiber.core.errors import InputError
from bayesfiber.posterior.bands import simultaneous_band
from bayesfiber.posterior.loading import load_posterior
from bayesfiber.simulate.profiles import planted_effect, simulate_profiles

pytestmark = pytest.mark.filterwarnings("ignore::bayesfiber.core.notes.InputWarning")


@pytest.fixture(autouse=True)
def uncompiled():
    """These graphs are tiny, so running them in Python is quicker than compiling them."""
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


@pytest.fixture(scope="module")
def tiny():
    """Two groups, families, uneven repeats with slopes, gaps, and a profile that is absent."""
    profiles = simulate_profiles(np.random.default_rng(1), subjects=14, tracts=2, nodes=3, visits=np.arange(14) % 4 + 1)
    profiles = replace(profiles, scans=profiles.scans.assign(family=pd.factorize(profiles.scans["subjectID"])[0] % 10))
    values = profiles.values["fa"]
    values += np.random.default_rng(2).normal(0, 0.02, values.shape) + 0.03 * profiles.scans[["visit"]].to_numpy()
    values[[1, 2, 2, 8], [0, 0, 1, 5]] = values[4, 3:] = np.nan
    model = AlongTractModel("fa ~ group + visit")
    return model.build(profiles), model.fit(profiles, chains=1, draws=200), profiles


@pytest.fixture(scope="module")
def planted():
    effect = planted_effect(3, 30, 0.09, 0.4)
    profiles = simulate_profiles(
        np.random.default_rng(0), tracts=3, nodes=30, effect=effect, missing=0.03, confounding=1
    )
    return AlongTractModel("fa ~ group + age").fit(profiles), effect


def test_with_light_tails_the_declared_likelihood_is_the_dense_multivariate_normal():
    profiles = simulate_profiles(np.random.default_rng(1), subjects=12, tracts=2, nodes=3, visits=3)
    profiles = replace(profiles, scans=profiles.scans.assign(family=np.arange(36) // 6))
    model = AlongTractModel("fa ~ group + visit")
    fit = model.fit(profiles, chains=1, draws=10, budget=1)
    posterior, study = fit.groups["posterior"].isel(draw=[0]).astype(float), fit.study
    posterior["tail"][:] = 1e8
    idata = pm.compute_log_likelihood(
        replace(fit, groups={**fit.groups, "posterior": posterior}).idata,
        model=model.build(profiles),
        progressbar=False,
    )
    draw, data = posterior.isel(chain=0, draw=0), fit.scaled
    errors = data.values - mean_draws(draw, data, data.coded(study.design.matrix))
    slope, same = stats.zscore(study.design.frame["visit"].to_numpy()), study.subject[:, None] == study.subject
    sources = np.stack([same, same * np.outer(slope, slope), study.family[:, None] == study.family], axis=2)
    expected, other = 0, study.groups == draw["group"].item()
    for (tract, wave), scans in zip(
        np.ndindex(2, 3), dct(errors.reshape(-1, 2, 3), norm="ortho").reshape(-1, 6).T, strict=True
    ):
        own = draw.isel(tract=tract, band=min(wave, 1), wave=3 * tract + wave)
        shares, spread = own["source_spread"].values ** 2, np.where(other, own["local_spread"].item(), 1)
        covariance = (
            own["variance"].item() * np.outer(spread, spread) * (np.eye(36) + sources @ shares) / (1 + shares.sum())
        )
        expected += stats.multivariate_normal(cov=covariance).logpdf(scans)
    assert float(idata["log_likelihood"]["profile"].sum()) == pytest.approx(expected, abs=1e-2)


def test_the_prior_can_be_sampled_in_spite_of_gaps(tiny):
    drawn = pm.sample_prior_predictive(5, model=tiny[0], random_seed=0)["prior_predictive"]["profile"]
    assert drawn.shape[2:] == tiny[1].scaled.values.shape and np.isfinite(drawn).all() and drawn.std() > 1


@pytest.mark.slow
def test_the_sampler_draws_from_the_declared_density(tiny):
    """Under the right density every score has mean 0, and covariance -1 with its own unconstrained variable."""
    model, fit = tiny[0], AlongTractModel("fa ~ group + visit").fit(tiny[2], chains=1, draws=8000)
    posterior = fit.groups["posterior"].isel(chain=0, draw=slice(None, None, 16))
    free = {}
    for variable in model.free_RVs:
        assert posterior[variable.name].dims[1:] == model.named_vars_to_dims.get(variable.name, ())
        values, name = posterior[variable.name].values.astype(float), model.rvs_to_values[variable].name
        if name.endswith("interval__"):
            values = (values - 20) / (40 - values) if variable.name == "bandwidth" else values - 1
        free[name] = np.log(values) if name.endswith("__") else values
    gradient = model.compile_dlogp(model.free_RVs, mode="FAST_COMPILE")
    scores = np.array(
        [gradient({name: np.array(values[draw]) for name, values in free.items()}) for draw in range(500)]
    )
    points = np.column_stack([values.reshape(500, -1) for values in free.values()])
    for terms in (scores, scores * (points - points.mean(axis=0)) + 1):
        assert np.abs(terms.mean(axis=0) / stats.sem(terms)).max() < 4.5


def test_pymc_gives_the_same_effect_and_predicts_from_our_draws(tiny):
    model, fit, _ = tiny
    posterior = fit.groups["posterior"].isel(draw=slice(0, 200, 2))
    idata = replace(fit, groups={**fit.groups, "posterior": posterior}).idata
    theirs = pm.compute_deterministics(posterior.drop_vars("effect").astype(float), model=model, progressbar=False)
    np.testing.assert_allclose(theirs["effect"], posterior["effect"], atol=1e-6)
    drawn = pm.sample_posterior_predictive(idata, model, random_seed=0, progressbar=False)["posterior_predictive"]
    z = (fit.scaled.values - drawn["profile"].values[0].mean(axis=0)) / drawn["profile"].values[0].std(axis=0)
    assert 0.6 < np.nanstd(z) < 1.2


def test_a_planted_effect_is_found_inside_its_band_and_nowhere_else(planted):
    fit, effect = planted
    assert fit.diagnose().verdict == "ok"
    assert ((fit.results["low"] < effect) & (effect < fit.results["high"])).all()
    assert fit.passed[effect > 0.08].all()
    assert not fit.passed[effect == 0].any()


def test_predictions_differ_by_the_effect(planted):
    fit, _ = planted
    predicted = fit.predict(pd.DataFrame({"group": ["control", "patient"], "age": 50}))
    control, patient = predicted["mean"].to_numpy().reshape(2, -1)
    np.testing.assert_allclose(patient - control, fit.results["effect"], atol=1e-6)


def test_a_saved_fit_is_whole(planted, tmp_path):
    fit, _ = planted
    fit.save(tmp_path / "fit.nc")
    loaded = load_posterior(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.results, fit.results)
    assert repr(loaded) == repr(fit)


def test_a_file_of_format_1_still_opens(tmp_path):
    fit = load_posterior(Path(__file__).parents[1] / "stored" / "along_tract_v1.nc")
    assert fit.stretches["tractID"].tolist() == ["tract 1"]
    np.testing.assert_allclose(
        fit.results[["effect", "low", "high"]].iloc[[0, 5]],
        [[-0.0203805, -0.0909198, 0.0501588], [0.0611069, -0.0384751, 0.160689]],
        atol=1e-6,
    )
    fit.report(tmp_path / "report.html")
    assert "higher in patient than in control" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_file_of_format_2_gives_its_values():
    fit = load_posterior(Path(__file__).parents[1] / "stored" / "along_tract_v2.nc")
    np.testing.assert_allclose(
        fit.results[["effect", "low", "high"]].iloc[0], [0.0153109, -0.0364032, 0.0670249], atol=1e-6
    )


def test_one_seed_gives_one_result_whatever_the_threads(tiny):
    one, other = (AlongTractModel("fa ~ group").fit(tiny[2], draws=20, budget=1, jobs=jobs) for jobs in (1, 3))
    xr.testing.assert_equal(one.groups["posterior"], other.groups["posterior"])


def test_a_curve_is_judged_by_its_contrasts():
    profiles = simulate_profiles(np.random.default_rng(0), subjects=60, tracts=2, nodes=20)
    age = profiles.scans[["age"]].to_numpy()
    profiles.values["fa"][:] += 0.002 * (age - 50) - (age - 50) ** 2 / 100 * planted_effect(2, 20, 0.1, 0.5)
    fit = AlongTractModel("fa ~ bs(age, df=4)").fit(profiles, chains=1, draws=200)
    assert fit.results["effect"].isna().all()
    assert fit.contrasts["contrast"].nunique() == 3
    assert fit.stretches["tractID"].tolist() == ["tract 1"]


def test_the_band_of_independent_normals_is_sidaks():
    draws = np.random.default_rng(0).normal(size=(20_000, 10))
    margin = simultaneous_band(draws, np.ones(10), 0.9)[1]
    np.testing.assert_allclose(margin, stats.norm.ppf((1 + 0.9**0.1) / 2), rtol=0.01)


@pytest.mark.parametrize("setting", [{"probability": 1}, {"effect_scale": 0}, {"max_bandwidth": 1}])
def test_an_impossible_setting_is_refused(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        AlongTractModel("fa ~ group", **setting)


def test_two_against_two_is_refused():
    with pytest.raises(InputError, match="degrees of freedom"):
        AlongTractModel("fa ~ group").fit(simulate_profiles(np.random.default_rng(0), subjects=4, tracts=1, nodes=5))


def test_repeats_that_are_copies_are_refused():
    profiles = simulate_profiles(np.random.default_rng(0), subjects=8, tracts=1, nodes=5, visits=2)
    profiles.values["fa"][1::2] = profiles.values["fa"][::2]
    with pytest.raises(InputError, match="exact copies"):
        AlongTractModel("fa ~ group").fit(profiles)


@pytest.mark.slow
def test_als_is_found_in_the_right_corticospinal_tract(dataset):
    folder = dataset("afq_sarica_als")
    fit = AlongTractModel("fa ~ class").fit(load_profiles(folder / "nodes.csv.gz", folder / "subjects.csv"), chains=1)
    assert set(fit.stretches["tractID"]) <= {"Right Corticospinal", "Left Corticospinal"}
    right = fit.stretches.query("tractID == 'Right Corticospinal'").iloc[0]
    assert 19 <= right["first"] < 35 < right["last"] <= 72
