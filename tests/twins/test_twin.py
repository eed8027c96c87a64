import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from bayesfiber import InputError, TwinModel, load_posterior
from bayesfiber.core.notes import collect_notes
from bayesfiber.simulate.twins import simulate_twins
from bayesfiber.twins.data import scales_of, squares_of
from bayesfiber.twins.liability import both_below
from bayesfiber.twins.sampler import Prior, log_marginal
from bayesfiber.twins.tables import load_twins
from bayesfiber.twins.traits import Twins

SHARES = np.array([[0.5, 0.2, 0.3], [0.1, 0.4, 0.5]])
MODEL = TwinModel(concentration=(2.0, 1.0, 1.5), variance_shape=2.0, effect_scale=0.5)
OPENMX = """
suppressMessages(library(OpenMx))
all <- subset(read.csv(commandArgs(TRUE)[1]), cohort == "younger" & !is.na(age))
twins <- c("bmi1", "bmi2")
group <- function(name, r) mxModel(name, mxData(subset(all, zygosity == name)[, c(twins, "age")], "raw"),
  mxMatrix("Full", 1, 3, TRUE, c(0.4, 0.1, 0.2), c("A", "C", "E"), lbound = 0, name = "v"),
  mxMatrix("Full", 1, 2, c(TRUE, AGE), c(21, 0), c("mean", "slope"), name = "b"),
  mxMatrix("Full", 1, 1, labels = "data.age", name = "x"), mxMatrix("Full", 1, 1, values = r, name = "r"),
  mxAlgebra(cbind(mean + slope * x, mean + slope * x), name = "mu"),
  mxAlgebra(rbind(cbind(sum(v), r * A + C), cbind(r * A + C, sum(v))), name = "sigma"),
  mxExpectationNormal("sigma", "mu", twins), mxFitFunctionML())
model <- mxModel("ace", group("MZFF", 1), group("DZFF", 0.5), mxFitFunctionMultigroup(c("MZFF", "DZFF")))
fit <- mxRun(model, silent = TRUE)
null <- mxRun(omxSetParameters(model, "A", free = FALSE, values = 0), silent = TRUE)
cat(sprintf("%.8f", c(coef(fit)[c("A", "C", "E")], fit$output$fit, null$output$fit)))
"""
OPENMX_THRESHOLD = """
suppressMessages(library(OpenMx))
all <- subset(read.csv(commandArgs(TRUE)[1]), cohort == "younger" & !(is.na(bmi1) & is.na(bmi2)))
twins <- c("bmi1", "bmi2")
all[twins] <- lapply(all[twins], function(x) mxFactor(as.integer(x > 22), levels = 0:1))
group <- function(name, r) mxModel(name, mxData(subset(all, zygosity == name)[, twins], "raw"),
  mxMatrix("Full", 1, 2, TRUE, c(0.4, 0.1), c("A", "C"), lbound = 0, name = "v"),
  mxMatrix("Full", 1, 2, TRUE, 1, "cut", name = "t"), mxMatrix("Zero", 1, 2, name = "mu"),
  mxMatrix("Full", 1, 1, values = r, name = "r"),
  mxAlgebra(rbind(cbind(1, r * A + C), cbind(r * A + C, 1)), name = "sigma"),
  mxExpectationNormal("sigma", "mu", twins, thresholds = "t"), mxFitFunctionML())
model <- mxModel("ace", group("MZFF", 1), group("DZFF", 0.5), mxFitFunctionMultigroup(c("MZFF", "DZFF")))
fit <- mxRun(model, silent = TRUE)
null <- mxRun(omxSetParameters(model, "A", free = FALSE, values = 0), silent = TRUE)
cat(sprintf("%.8f", c(coef(fit)[c("A", "C")], fit$output$fit, null$output$fit)))
"""


def small_study(seed=0, pairs=40):
    return simulate_twins(SHARES, pairs, np.random.default_rng(seed), missing=0.15)


def covariance(twins, h2, c2, ratio=0.0):
    """Of everybody's values, for a variance of 1."""
    r, sd = np.where(twins.identical, h2, h2 / 2) + c2, np.repeat(np.exp(ratio * (0.5 - twins.identical)), 2)
    return (np.eye(2 * len(r)) + np.kron(np.diag(r), [[0, 1], [1, 0]])) * np.outer(sd, sd)


def ratio_log_prior(ratio):
    return np.log(0.8 * stats.norm(0, 0.03).pdf(ratio) + 0.2 * stats.norm(0, 0.3).pdf(ratio))


def dense_log_likelihood(twins, trait, h2, c2, variance, effect, ratio=0.0):
    values, seen = twins.values[:, :, trait].ravel(), twins.present[:, :, trait].ravel()
    mean, spread = (twins.design @ effect).ravel(), variance * covariance(twins, h2, c2, ratio)
    return stats.multivariate_normal(mean[seen], spread[np.ix_(seen, seen)]).logpdf(values[seen])


def dense_log_marginal(twins, trait, h2, c2, ratio=0.0):
    """With the effects and the variance integrated out, the values follow a multivariate t."""
    scales, seen = scales_of(twins), twins.present[:, :, trait].ravel()
    design = twins.design.reshape(len(seen), -1)[seen] / scales.spread * MODEL.effect_scale
    shape = scales.variance[trait] * (covariance(twins, h2, c2, ratio)[np.ix_(seen, seen)] + design @ design.T)
    residual = twins.values[:, :, trait].ravel()[seen] - scales.centre[trait, 0]
    prior = stats.dirichlet(MODEL.concentration).logpdf([h2, c2, 1 - h2 - c2]) + ratio_log_prior(ratio)
    return prior + stats.multivariate_t(shape=shape, df=2 * MODEL.variance_shape).logpdf(residual)


def with_two_values(twins):
    """The last trait becomes whether it is above its 60th centile."""
    last = twins.values[:, :, -1]
    last[:] = np.where(np.isnan(last), np.nan, last > np.nanquantile(last, 0.6))
    return twins


def openmx(script, folder, *arguments):
    probe = ["Rscript", "-e", "quit(status = !nzchar(system.file(package = 'OpenMx')))"]
    if not shutil.which("Rscript") or subprocess.run(probe).returncode:
        pytest.skip("OpenMx is not installed")
    (folder / "ace.R").write_text(script)
    return list(map(float, subprocess.check_output(["Rscript", folder / "ace.R", *arguments], text=True).split()))


def younger_women(dataset, covariates="1"):
    with collect_notes():
        where = ["cohort=younger", "zygosity=MZFF,DZFF"]
        return load_twins(dataset("twins") / "twinData.csv", traits=["bmi"], covariates=covariates, where=where)


def test_the_samplers_density_is_the_multivariate_t():
    twins, gaps = small_study(), []
    squares, prior = (
        squares_of(twins.contrasts(0), scales_of(twins), 0),
        Prior(np.array(MODEL.concentration), 2.0, 2.0, 4.0, 0.3),
    )
    for likeness, angle, ratio in np.random.default_rng(0).uniform(0, [2, 1, 0.2], (6, 3)):
        r, genetic = np.tanh(likeness), np.sin(angle * np.pi / 2) ** 2
        expected = dense_log_marginal(twins, 0, r * genetic, r * (1 - genetic), ratio) + np.log(
            r * (1 - r**2) * np.sin(np.pi * angle)
        )
        gaps.append(log_marginal(squares, prior, likeness, angle, ratio, np.zeros((4, 4))) - expected)
    assert np.ptp(gaps) < 1e-8


def test_draws_match_the_posterior_by_quadrature():
    twins = small_study(pairs=24).select_traits(np.array([0]))
    r, genetic = (np.indices((30, 20)).reshape(2, -1) + 0.5) / [[30], [20]]
    grid = np.column_stack([r * genetic, r * (1 - genetic)])
    weights = r * np.exp([dense_log_marginal(twins, 0, *point) for point in grid])
    draws = (
        replace(MODEL, ratio_scale=1e-4)
        .fit(twins, draws=5000)
        .groups["posterior"]["share"]
        .values[:, :, 0, :2]
        .reshape(-1, 2)
    )
    for power in (1, 2):
        np.testing.assert_allclose((draws**power).mean(axis=0), weights @ grid**power / weights.sum(), atol=0.004)


def test_the_declaration_has_the_models_density_and_the_fast_draws_fit_it():
    import pymc as pm

    twins = small_study()
    model, fit, scales = MODEL.build(twins), MODEL.fit(twins, draws=25), scales_of(twins)
    density = model.compile_logp(jacobian=False, mode="FAST_COMPILE")
    for draw in range(3):
        share, variance, effect, ratio = (
            fit.groups["posterior"][name].values[0, draw] for name in ("share", "variance", "effect", "log_sd_ratio")
        )
        expected = sum(
            dense_log_likelihood(twins, t, *share[t, :2], variance[t], effect[t], ratio[t]) for t in range(2)
        )
        expected += ratio_log_prior(ratio).sum()
        expected += stats.dirichlet(MODEL.concentration).logpdf(share.T).sum()
        expected += stats.invgamma(2, scale=2 * scales.variance).logpdf(variance).sum()
        expected += stats.norm(scales.centre, 0.5 * np.sqrt(variance)[:, None] / scales.spread).logpdf(effect).sum()
        centred = np.log(share) - np.log(share).mean(axis=1, keepdims=True)
        point = {
            "share_simplex__": centred[:, :2],
            "variance_log__": np.log(variance),
            "effect": effect,
            "log_sd_ratio": ratio,
        }
        assert density(point) == pytest.approx(expected)
    predicted = pm.sample_posterior_predictive(
        fit.idata, model, random_seed=0, progressbar=False, compile_kwargs={"mode": "FAST_COMPILE"}
    )
    seen = fit.groups["observed_data"]["contrast"].values
    assert predicted["posterior_predictive"]["contrast"].values.std() == pytest.approx(seen.std(), rel=0.1)


@pytest.mark.slow
def test_nuts_agrees_with_the_fast_sampler():
    twins = with_two_values(small_study())
    twins.values[~twins.identical, :, 0] *= 1.3
    fast, nuts = MODEL.fit(twins, draws=2000), MODEL.fit(twins, sampler="nuts", chains=2, draws=1500, jobs=1)
    for name in ("share", "variance", "effect", "log_sd_ratio"):
        ours, theirs = (fit.groups["posterior"][name] for fit in (fast, nuts))
        sd = ours.std(["chain", "draw"])
        assert (abs(ours.mean(["chain", "draw"]) - theirs.mean(["chain", "draw"])) < 0.15 * sd).all()
        np.testing.assert_allclose(theirs.std(["chain", "draw"]), sd, rtol=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_maximum_likelihood_matches_scipy(seed):
    twins = small_study(seed)
    for trait, row in TwinModel().fit(twins, draws=10).results.iterrows():

        def deviance(x, trait=trait):
            return -2 * dense_log_likelihood(twins, trait, x[0] / x[:3].sum(), x[1] / x[:3].sum(), x[:3].sum(), x[3:])

        bounds = [(0, None), (0, None), (1e-3, None), *[(None, None)] * 3]
        best = optimize.minimize(deviance, [0.3, 0.3, 0.3, 1, 0, 0.5], bounds=bounds, tol=1e-12)
        assert row["deviance"] == pytest.approx(best.fun, abs=1e-4)
        np.testing.assert_allclose(row[["a_ml", "c_ml", "e_ml"]].astype(float), best.x[:3], atol=2e-3)


def test_body_mass_index_has_its_published_heritability(dataset):
    fit = TwinModel().fit(younger_women(dataset))
    row = fit.results.iloc[0]
    assert (row["a_ml"], row["c_ml"], row["e_ml"]) == pytest.approx((0.617, 0, 0.173), abs=5e-4)
    assert row["low"] < 0.78 < row["high"] and fit.diagnose().verdict == "ok"


@pytest.mark.slow
@pytest.mark.parametrize("covariates", ["1", "age"])
def test_maximum_likelihood_matches_openmx_and_the_test_is_no_bolder(dataset, tmp_path, covariates):
    script = OPENMX.replace("AGE", "TRUE")
    if covariates == "1":
        script = OPENMX.replace("AGE", "FALSE").replace("data.age", "zero").replace(" & !is.na(age)", "")
    *variances, full, null = openmx(script, tmp_path, dataset("twins") / "twinData.csv")
    row = TwinModel().fit(younger_women(dataset, covariates), draws=10).results.iloc[0]
    assert list(row[["a_ml", "c_ml", "e_ml", "deviance"]]) == pytest.approx([*variances, full], abs=1e-3)
    assert 0.6 * (null - full) < stats.chi2.isf(2 * row["p"], 1) < null - full + 1e-3


@pytest.mark.slow
def test_being_overweight_matches_the_threshold_model_of_openmx(dataset, tmp_path):
    twins = younger_women(dataset)
    twins = replace(twins, values=np.where(np.isnan(twins.values), np.nan, twins.values > 22))
    *shares, full, null = openmx(OPENMX_THRESHOLD, tmp_path, dataset("twins") / "twinData.csv")
    row = TwinModel().fit(twins).results.iloc[0]
    assert list(row[["a_ml", "c_ml", "deviance"]]) == pytest.approx([*shares, full], abs=3e-3)
    assert stats.chi2.isf(2 * row["p"], 1) == pytest.approx(null - full, abs=0.01)
    assert row["low"] < shares[0] < row["high"]


@given(st.floats(-2.5, 2.5), st.floats(-2.5, 2.5), st.floats(-0.95, 0.95))
def test_the_chance_that_both_liabilities_are_low_is_scipys(first, second, r):
    ours = stats.norm.cdf(first) * stats.norm.cdf(second) + both_below(*np.array([[first], [second], [r]]))[0]
    assert ours == pytest.approx(stats.multivariate_normal(cov=[[1, r], [r, 1]]).cdf([first, second]), abs=3e-5)


def test_a_trait_of_two_values_has_the_heritability_of_its_liability(tmp_path):
    twins = simulate_twins(np.array([[0.6, 0.1, 0.3]]), 30_000, np.random.default_rng(0), missing=0.05)
    twins = replace(twins, covariates=np.ceil(twins.covariates / 5))
    fit = TwinModel().fit(with_two_values(twins))
    row, expected = fit.results.iloc[0], fit.predict(twins)[twins.present]
    assert 0.45 < row["low"] < 0.6 < row["high"] < 0.75 and "liability" in fit.answer
    assert stats.linregress(expected, twins.values[twins.present]).slope == pytest.approx(1, abs=0.05)
    fit.report(tmp_path / "report.html")


def test_fraternal_twins_who_vary_more_are_not_called_heritable():
    twins = simulate_twins(np.tile([0, 0.4, 0.6], (200, 1)), 400, np.random.default_rng(0))
    mean = (twins.covariates @ [0.03, 0.5])[..., None]
    twins = replace(twins, values=mean + (twins.values - mean) * np.where(twins.identical, 1, 1.5)[:, None, None])
    with collect_notes():
        table = TwinModel().fit(twins, chains=1, draws=200).results
    assert (table["p"] < 0.05).mean() < 0.09 and table["h2_ml"].median() < 0.05 and table["h2"].mean() < 0.15
    assert table["sd_ratio"].mean() == pytest.approx(1.5, rel=0.02)


def test_many_traits_keep_summaries_of_all_their_draws(monkeypatch):
    twins = simulate_twins(np.tile(SHARES, (101, 1)), 40, np.random.default_rng(0))
    whole = TwinModel().fit(twins, draws=100)
    monkeypatch.setattr("bayesfiber.twins.problem.MOST_KEPT_BYTES", 1000)
    lean = TwinModel().fit(twins, draws=100)
    assert lean.groups["posterior"].sizes["draw"] == 10 and lean.monitored.sizes["draw"] == 100
    np.testing.assert_allclose(lean.results[["h2", "low", "high"]], whole.results[["h2", "low", "high"]], atol=1e-5)


def test_intervals_cover_93_to_97_percent_off_the_boundary():
    rng = np.random.default_rng(0)
    truth = 0.05 + 0.85 * rng.dirichlet(np.ones(3), 1000)
    table = TwinModel().fit(simulate_twins(truth, 400, rng, missing=0.05), chains=2).results
    assert 0.93 <= ((table["low"] < truth[:, 0]) & (truth[:, 0] < table["high"])).mean() <= 0.97


def test_the_test_keeps_its_level_and_its_corrections_follow():
    shares = np.repeat([[0, 0.4, 0.6], [0.8, 0, 0.2]], [600, 10], axis=0)
    table = TwinModel().fit(simulate_twins(shares, 300, np.random.default_rng(0)), chains=1, draws=10).results
    assert 0.025 < (table["p"][:600] < 0.05).mean() < 0.075
    assert list(np.flatnonzero(table["p_adjusted"] < 0.05)) == list(range(600, 610))
    assert table["p_fdr"].min() == pytest.approx((np.sort(table["p"]) * 610 / np.arange(1, 611)).min(), abs=0)


@given(st.integers(0, 10**6), st.sampled_from([1e-6, 1e5]))
def test_units_and_the_order_within_pairs_do_not_matter(seed, unit):
    twins = small_study(seed, 60)
    other = replace(twins, values=(twins.values[:, ::-1] + 1000) * unit, covariates=twins.covariates[:, ::-1] * unit)
    first, second = (TwinModel().fit(data, draws=50, jobs=jobs).results for data, jobs in ((twins, 1), (other, 2)))
    np.testing.assert_allclose(first[["h2", "low", "h2_ml"]], second[["h2", "low", "h2_ml"]], atol=1e-4)


def test_traits_that_cannot_be_fitted_keep_an_empty_row():
    twins = simulate_twins(np.tile(SHARES, (2, 1)), 40, np.random.default_rng(0))
    twins.values[:, :, 1], twins.values[3:20, :, 2] = 0, np.nan
    with collect_notes() as ledger:
        fit = TwinModel().fit(twins)
    assert list(fit.results["h2"].notna()) == [True, False, False, True] and list(ledger.dropped.values()) == [1, 1]
    np.testing.assert_allclose(fit.results["p_adjusted"], np.minimum(2 * fit.results["p"], 1))
    with pytest.raises(InputError, match="no trait can be fitted"):
        TwinModel().fit(replace(twins, identical=np.ones(40, bool)))


def test_heavy_tails_give_a_warning_that_ranks_remove():
    twins = small_study(pairs=300)
    skewed = replace(twins, values=np.exp(1.5 * twins.values))
    with collect_notes():
        assert "far from normal" in TwinModel().fit(skewed).diagnose().reasons[0]
        assert TwinModel().fit(skewed.transformed("auto")).diagnose().verdict == "ok"
    assert twins.transformed("auto") is twins


@pytest.mark.parametrize("sign", [1, -1])
def test_a_trait_that_is_mostly_zero_keeps_its_heritability(sign):
    twins = simulate_twins(np.array([[0.7, 0.0, 0.3]]), 6000, np.random.default_rng(0))
    values = twins.values - twins.covariates @ [[0.03], [0.5]]
    clipped = Twins(sign * np.maximum(values - np.quantile(values, 0.8), 0), twins.identical, twins.traits)
    with collect_notes():
        ranked, fit = (TwinModel().fit(clipped.transformed(way)) for way in ("rank", "auto"))
    assert ranked.results["r_mz"][0] < 0.6
    assert fit.results["r_mz"][0] == pytest.approx(0.7, abs=0.05)
    assert fit.results["low"][0] < 0.7 < fit.results["high"][0]
    assert fit.diagnose().verdict == "ok" and "liability" in fit.answer


def test_prediction_leaves_the_conditional_variance():
    rng = np.random.default_rng(0)
    fit, new = TwinModel().fit(simulate_twins(SHARES, 3000, rng)), simulate_twins(SHARES, 6000, rng)
    new = replace(new, values=new.values + 0.03 * 5, covariates=new.covariates + np.array([5, 0]))
    squared = (fit.predict(new) - new.values) ** 2
    np.testing.assert_allclose(squared[new.identical].mean(axis=(0, 1)), 1 - np.array([0.7, 0.5]) ** 2, rtol=0.06)
    np.testing.assert_allclose(squared[~new.identical].mean(axis=(0, 1)), 1 - 0.45**2, rtol=0.06)


def test_a_saved_fit_loads_whole(tmp_path):
    fit = TwinModel().fit(small_study())
    fit.save(tmp_path / "fit.nc")
    loaded = load_posterior(tmp_path / "fit.nc")
    assert loaded.results.equals(fit.results) and repr(loaded) == repr(fit)
    assert not hasattr(loaded.idata, "sample_stats"), "ArviZ takes that group to have chains and draws"


def test_a_stored_fit_of_version_1_still_opens(tmp_path):
    fit = load_posterior(Path(__file__).parents[1] / "stored" / "twin_v1.nc")
    np.testing.assert_allclose(fit.results["h2_ml"], TwinModel().fit(small_study()).results["h2_ml"], atol=1e-5)
    np.testing.assert_allclose(fit.results["h2"], fit.groups["posterior"]["share"][..., 0].mean(["chain", "draw"]))
    fit.report(tmp_path / "report.html")
    assert "trait_2" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_stored_fit_of_version_2_gives_its_values():
    fit = load_posterior(Path(__file__).parents[1] / "stored" / "twin_v2.nc")
    np.testing.assert_allclose(fit.results[["h2", "h2_ml"]], [[0.230392, 0.1371458], [0.1548807, 0.0]], atol=1e-6)
