"""The fast samplers and the PyMC declarations are one model."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import bayesfiber as bf
from bayesfiber.curves.fitting.count_problem import CountProblem
from bayesfiber.curves.fitting.counts import count_log_mass
from bayesfiber.curves.fitting.fiber_problem import FiberProblem
from bayesfiber.posterior.generations import import_arviz
from bayesfiber.simulate.fibers import simulate_bundles, simulate_scans

pytestmark = pytest.mark.filterwarnings("ignore")
SHORT = {"chains": 2, "draws": 30, "budget": 1}


@pytest.fixture(scope="module")
def features():
    tracts = simulate_bundles([12, 8], np.random.default_rng(0))[0]
    return bf.ShapeSpace.learn(tracts, 2).transform(tracts)


@pytest.fixture(scope="module")
def scans(features):
    tracts = simulate_scans([[0.9, 0.1], [0.9, 0.1], [0.1, 0.9], [0.5, 0.5]], 6, np.random.default_rng(0))
    tracts["scan-03"], tracts["scan-04"] = tracts["scan-03"].select(slice(4)), tracts["scan-04"].select(slice(0))
    return bf.Scans.from_tractograms(tracts, space=features.space, counts={"scan-01": 40_000})


@pytest.fixture(scope="module")
def cases(features, scans):
    counts = [0, 0, 3, 50, 52, 31_000]
    fiber, count = bf.FiberMixture(["shape", "translation"], max_components=3), bf.CountMixture(max_clusters=3)
    nested = bf.NestedMixture(counts=True, shared_atoms=False, max_clusters=3, max_components=2)
    shared = bf.NestedMixture(shared_atoms=True, max_clusters=3, max_components=2)
    paper = bf.NestedMixture.paper(counts=True, max_clusters=3, max_components=2)
    return {
        "paper": (paper, scans, paper.meet(scans)),
        "fiber": (fiber, features, FiberProblem(fiber, features)),
        "nested": (nested, scans, nested.meet(scans)),
        "shared": (shared, scans, shared.meet(scans)),
        "count": (count, counts, CountProblem(count, counts)),
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fiber", "nested", "shared", "count", "paper"])
def test_fast_draws_serve_the_declaration(cases, name):
    import pymc as pm
    import pytensor

    model, data, problem = cases[name]
    fit, declared = model.fit(data, **SHORT), model.build(data)
    posterior = fit.groups["posterior"]
    assert {rv.name: tuple(declared.named_vars_to_dims.get(rv.name, ())) for rv in declared.free_RVs} == {
        key: values.dims[2:] for key, values in posterior.data_vars.items()
    }
    bare = pm.model.transform.conditioning.remove_value_transforms(declared)
    log_density = bare.compile_logp(mode="FAST_COMPILE")
    for draw in range(0, 30, 10):
        point = {key: values.values[1, draw] for key, values in posterior.data_vars.items()}
        assert log_density(point) == pytest.approx(problem.log_density(point), rel=1e-7)
        if name == "fiber":
            assert fit.groups["sample_stats"]["lp"].values[1, draw] == pytest.approx(log_density(point), rel=1e-7)
    quick = {"model": declared, "progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    observed = declared.observed_RVs[-1].name
    drawn = pm.sample_posterior_predictive(fit.idata, random_seed=0, **quick)["posterior_predictive"][observed]
    assert drawn.shape[2:] == fit.groups["observed_data"][observed].shape
    if name == "fiber":
        np.testing.assert_allclose(drawn.std(["chain", "draw", "fiber"]), problem.points.std(axis=0), atol=0.3)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        pm.compute_log_likelihood(fit.idata, model=declared, progressbar=False)
    # An empty scan has one likelihood in every draw, which ArviZ 1 refuses.
    idata = fit.idata.isel(scan=slice(3)) if "scans" in fit.groups else fit.idata
    loo = import_arviz().loo(idata, var_name=observed, pointwise=True)
    assert loo.pareto_k.shape == idata["observed_data"][observed].shape[:1]
    assert np.isfinite(fit.idata["log_likelihood"][observed]).all()
    own, units = fit.log_likelihood(), fit.groups["scans"]["fibers"] if "scans" in fit.groups else 1
    theirs = sum(fit.idata["log_likelihood"].values()) + units * getattr(fit, "log_unit", 0)
    np.testing.assert_allclose(own, theirs[..., : own.shape[2]], rtol=1e-6)
    assert len(import_arviz().summary(fit.idata, var_names=["weight"])) == posterior["weight"][0, 0].size


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fiber", "nested"])
def test_nuts_runs_the_declaration_and_gives_the_same_kind_of_fit(cases, name, tmp_path):
    model, data, _ = cases[name]
    fast, nuts = model.fit(data, **SHORT), model.fit(data, sampler="nuts", chains=2, draws=20, jobs=1)
    assert {key: values.dims for key, values in nuts.groups["posterior"].items()} == {
        key: values.dims for key, values in fast.groups["posterior"].items()
    }
    assert list(nuts.labels.columns) == list(fast.labels.columns)
    assert nuts.groups["posterior"]["concentration"].std("draw").max() > 0
    assert nuts.groups["sample_stats"]["tree_depth"].shape == (2, 20)
    nuts.save(tmp_path / "nuts.nc")
    assert bf.load_posterior(tmp_path / "nuts.nc").labels.equals(nuts.labels)


@pytest.mark.slow
def test_nuts_and_our_sampler_agree_on_the_counts_posterior():
    counts, model = [0, 2, 3, 5, 9, 14], bf.CountMixture(max_clusters=2, concentration=bf.GammaPrior(40, 10))
    fast, nuts = model.fit(counts), model.fit(counts, sampler="nuts", chains=2, draws=500, jobs=1)
    np.testing.assert_allclose(nuts.pmf(range(8))["probability"], fast.pmf(range(8))["probability"], atol=0.012)
    np.testing.assert_allclose(nuts.coclustering, fast.coclustering, atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fiber", "count"])
def test_the_step_method_heeds_what_a_larger_model_adds(features, name):
    import pymc as pm

    mixture = bf.FiberMixture(["translation"], max_components=4)
    if name == "count":
        mixture, features = bf.CountMixture.paper(max_clusters=4), [0, 2, 3, 50, 60]
    base = mixture.fit(features, draws=2000, budget=1).groups["posterior"]["concentration"].values.ravel()
    with mixture.build(features) as model:
        pm.Normal("reading", model["concentration"], 0.7, observed=2.5)
        options = {"chains": 1, "tune": 50, "progressbar": False, "compute_convergence_checks": False, "random_seed": 0}
        drawn = pm.sample(3000, step=mixture.step(features), **options)["posterior"]["concentration"]
    expected = np.average(base, weights=stats.norm.pdf(2.5, base, 0.7))
    assert expected > base.mean() + 0.4
    assert float(drawn.mean()) == pytest.approx(expected, abs=0.15)


@pytest.mark.slow
def test_the_step_method_refuses_a_model_that_it_would_not_sample(features):
    import pymc as pm

    mixture = bf.FiberMixture(["translation"], max_components=4)
    changed = {
        "prior for `concentration`": replace(mixture, concentration=bf.GammaPrior(40, 2)).build(features),
        "prior for `precision`": replace(mixture, prior=bf.GaussianPrior(5.0)).build(features),
        "data for `features`": replace(mixture, components=["rotation"]).build(features),
        "needs `weight`": replace(mixture, max_components=5).build(features),
        "needs `concentration`": pm.do(mixture.build(features), {"concentration": 20.0}),
    }
    for reason, model in changed.items():
        with model, pytest.raises(bf.InputError, match=reason):
            mixture.step(features)


@pytest.mark.parametrize(("cuts", "cut"), [("even", np.asarray), ("log", np.log1p)])
def test_the_rounded_kernel_sums_to_one_and_survives_far_tails(cuts, cut):
    kernel = {"count_mean": cut([2.3, 30_000.0]), "count_precision": np.array([1.0, 1e6 if cuts == "log" else 1e-2])}
    mass = count_log_mass(np.arange(31_000), kernel, cuts)
    assert np.isfinite(mass).all()
    np.testing.assert_allclose(np.exp(mass).sum(axis=0), 1)
    np.testing.assert_allclose(np.exp(mass[:2, 0]), np.diff(stats.norm.cdf([-np.inf, 0, cut(1)], cut(2.3))))


def test_loo_is_in_the_datas_units_so_that_models_can_be_compared(features):
    # One Gaussian under a vague prior is nearly the same model, whichever way its features are scaled.
    vague = {"prior": bf.GaussianPrior(0.01, 0.01), "concentration": bf.GammaPrior(1, 1e4), "max_components": 2}
    one = simulate_bundles([150], np.random.default_rng(0))[0].transformed(np.diag([1.0, 30, 1, 1]))
    fits = [
        bf.FiberMixture(["translation"], z_scores=z_scores, **vague).fit(features.space.transform(one), **SHORT)
        for z_scores in (False, True)
    ]
    assert abs(fits[0].log_unit - fits[1].log_unit) > 2
    exact = stats.multivariate_normal(cov=np.cov(fits[0].groups["fibers"]["translation"].T)).entropy()
    for fit in fits:
        assert float(fit.log_likelihood().mean()) == pytest.approx(-exact, abs=0.15)
    assert len(import_arviz().compare({"one scale": fits[0].loo(), "z-scores": fits[1].loo()})) == 2


@pytest.mark.slow
def test_arviz_plots_what_is_monitored(cases):
    model, data, _ = cases["shared"]
    monitored = model.fit(data, **SHORT).monitored[["together"]]
    arviz = import_arviz()
    assert (
        arviz.plot_trace(monitored if arviz.__version__[0] == "0" else xr.DataTree.from_dict({"posterior": monitored}))
        is not None
    )
