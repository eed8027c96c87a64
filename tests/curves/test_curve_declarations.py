"""The fast samplers and the PyMC declarations are one model."""

from dataclasses import replace

import numpy as np
import pytest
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
    nested = bf.NestedMixture(counts=True, max_clusters=3, max_components=2)
    shared = bf.NestedMixture(shared_atoms=True, max_clusters=3, max_components=2)
    return {
        "fiber": (fiber, features, FiberProblem(fiber, features)),
        "nested": (nested, scans, nested.meet(scans)),
        "shared": (shared, scans, shared.meet(scans)),
        "count": (count, counts, CountProblem(count, counts)),
    }


@pytest.mark.parametrize("name", ["fiber", "nested", "shared", "count"])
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
    assert len(import_arviz().summary(fit.idata, var_names=["weight"])) == posterior["weight"][0, 0].size


@pytest.mark.parametrize("name", ["fiber", "nested", "count"])
def test_nuts_runs_the_declaration_and_gives_the_same_kind_of_fit(cases, name, tmp_path):
    model, data, _ = cases[name]
    fast, nuts = model.fit(data, **SHORT), model.fit(data, sampler="nuts", chains=2, draws=20, jobs=1)
    assert {key: values.dims for key, values in nuts.groups["posterior"].items()} == {
        key: values.dims for key, values in fast.groups["posterior"].items()
    }
    assert list(nuts.labels.columns) == list(fast.labels.columns)
    assert nuts.groups["posterior"]["concentration"].std("draw").max() > 0
    assert nuts.diagnose().verdict != "ok"
    nuts.save(tmp_path / "nuts.nc")
    assert bf.load_posterior(tmp_path / "nuts.nc").labels.equals(nuts.labels)


def test_the_step_method_heeds_what_a_larger_model_adds(features):
    import pymc as pm

    mixture = bf.FiberMixture(["translation"], max_components=4)
    base = mixture.fit(features, draws=2000, budget=1).groups["posterior"]["concentration"].values.ravel()
    with mixture.build(features) as model:
        pm.Normal("reading", model["concentration"], 0.7, observed=2.5)
        options = {"chains": 1, "tune": 50, "progressbar": False, "compute_convergence_checks": False, "random_seed": 0}
        drawn = pm.sample(5000, step=mixture.step(features), **options)["posterior"]["concentration"]
    expected = np.average(base, weights=stats.norm.pdf(2.5, base, 0.7))
    assert expected > base.mean() + 0.4
    assert float(drawn.mean()) == pytest.approx(expected, abs=0.12)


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


def test_the_rounded_kernel_sums_to_one_and_survives_far_tails():
    kernel = {"count_mean": np.array([2.3, 30_000.0]), "count_precision": np.array([0.25, 1e-2])}
    mass = count_log_mass(np.arange(31_000), kernel)
    assert np.isfinite(mass).all()
    np.testing.assert_allclose(np.exp(mass).sum(axis=0), 1)
    np.testing.assert_allclose(np.exp(mass[:2, 0]), np.diff(stats.norm.cdf([-np.inf, 0, 1], 2.3, 2)))
