"""The PyMC declarations against the samplers, and against PyMC's and ArviZ's own functions."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln, logsumexp

import bayesfiber as bf
from bayesfiber.atlas.sampler.families import Gaussians
from bayesfiber.posterior.generations import import_arviz

pytestmark = pytest.mark.filterwarnings("ignore")
QUICK = {"draws": 20, "chains": 2, "budget": 1}


@pytest.fixture(scope="module")
def pm():
    import_arviz()
    import pymc
    import pytensor

    # These graphs are tiny: compiling them would take far longer than running them in Python.
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield pymc


def point_of(fit):
    return {name: values.values[0, -1].astype(float) for name, values in fit.idata["posterior"].data_vars.items()}


def declared_density(pm, model, point):
    plain = pm.model.transform.conditioning.remove_value_transforms(model)
    return float(plain.compile_logp()(point))


def check_posterior_tools(pm, model, fit, name, each):
    idata = fit.idata
    pm.compute_log_likelihood(idata, model=model, progressbar=False)
    np.testing.assert_allclose(idata["log_likelihood"][name].values[0, -1], each, atol=2e-3)
    assert np.isfinite(import_arviz().loo(idata, pointwise=True).pareto_k.values).any()
    predicted = pm.sample_posterior_predictive(idata, model=model, progressbar=False, random_seed=0)
    drawn, observed = predicted["posterior_predictive"][name].values, fit.groups["observed_data"][name].values
    assert drawn.shape[2:] == observed.shape
    # Log odds are centred, so their means say nothing; each feature's quantiles do.
    levels = np.linspace(0.1, 0.9, 9)
    quantiles = np.quantile(drawn, levels, axis=(0, 1, 2)), np.quantile(observed, levels, axis=0)
    assert np.corrcoef(*(one.ravel() for one in quantiles))[0, 1] > 0.9
    assert 0.6 < drawn.std() / observed.std() < 1.6


@pytest.mark.parametrize("kind", ["atlas", "free", "labelled"])
def test_the_multinomial_sampler_and_declaration_have_one_density(pm, kind, atlas, profiles, cohort):
    data, labels = profiles.select(slice(None, None, 8)), cohort[3].labels[::8] if kind == "labelled" else None
    model = bf.MultinomialMixture(atlas=atlas if kind == "atlas" else None, bundles=3 if kind == "free" else None)
    fit, mixture = model.fit(data, labels=labels, **QUICK), model._prepare(data, labels).mixture
    point, family, weights = point_of(fit), mixture.family, mixture.weights
    part = np.append(point["part"], 1) if kind == "atlas" else weights.part
    form, counts = np.split(mixture.statistics[:, 1:].astype(float), [7], axis=1)
    scores = replace(mixture, statistics=mixture.statistics.astype(float)).densities(family.rows(point))
    scores += weights.log_weights(point["weight"], part)
    each = logsumexp(scores, axis=1) if labels is None else scores[np.arange(len(scores)), mixture.known]
    each += gammaln(counts.sum(axis=1) + 1) - gammaln(counts + 1).sum(axis=1) + stats.norm.logpdf(form).sum(axis=1)
    alpha = np.broadcast_to(family.alpha, point["profile"].shape)
    prior = stats.dirichlet.logpdf(point["weight"], weights.bundle)
    prior += ((alpha - 1) * np.log(point["profile"]) - gammaln(alpha)).sum() + gammaln(alpha.sum(axis=1)).sum()
    prior += stats.norm.logpdf(point["form"], family.centre, family.centre_weight**-0.5).sum()
    prior += stats.gamma.logpdf(point["part"], weights.part[:-1]).sum() if kind == "atlas" else 0

    declared = model.build(data, labels)
    assert declared_density(pm, declared, point) == pytest.approx(prior + each.sum(), abs=0.02)
    check_posterior_tools(pm, declared, fit, "features", each)


def test_the_declared_share_is_the_reported_one_where_the_weight_is_not(pm, atlas, cohort):
    scan, model = cohort[3], bf.MultinomialMixture(atlas=atlas)
    spared = scan.tracts.select((scan.labels != "arch") | (np.arange(len(scan.labels)) % 4 == 0))
    data = bf.connectivity_profiles(spared, scan.parcellation)
    fit = model.fit(data, **QUICK)
    drawn = pm.compute_deterministics(fit.idata["posterior"], model=model.build(data), progressbar=False)
    share = drawn["share"].mean(("chain", "draw"))
    np.testing.assert_allclose(share, fit.bundles["share"], atol=0.005)
    assert float(share.sel(bundle="arch") / share.sel(bundle="fan")) == pytest.approx(1 / 4, abs=0.04)


def test_the_signature_sampler_and_declaration_have_one_likelihood(pm, profiles):
    data, model = profiles.select(slice(None, None, 4)), bf.SignatureMixture(bundles=3, dimensions=3)
    fit = model.fit(data, **QUICK)
    point, features = point_of(fit), fit.groups["observed_data"]["log_odds"].values
    rows = Gaussians(3, 1, 1, 5).rows(point)
    each = logsumexp(Gaussians.statistics(features) @ rows.T + np.log(point["weight"]), axis=1)
    check_posterior_tools(pm, model.build(data), fit, "log_odds", each)


@pytest.mark.slow
def test_nuts_on_the_declaration_agrees_with_the_fast_sampler(pm, profiles):
    few = np.where(np.arange(24) < 3, np.arange(24), -1)
    regions = replace(profiles.regions, names=("a", "b", "c"), ids=(1, 2, 3), centres_mm=np.eye(3))
    data = profiles.select(slice(0, 120, 8)).merged(few, regions)
    model = bf.MultinomialMixture(bundles=2, kernels=["course"], total=6, pseudo_count=2)
    fast, nuts = model.fit(data, budget=1), model.fit(data, sampler="nuts", chains=1, draws=120, jobs=1)
    assert dict(nuts.groups["posterior"].dtypes) == dict(fast.groups["posterior"].dtypes)
    assert all(nuts.groups["posterior"][name].dims == values.dims for name, values in fast.groups["posterior"].items())
    assert float(nuts.monitored["log_likelihood"].mean()) == pytest.approx(
        float(fast.monitored["log_likelihood"].mean()), abs=1
    )
