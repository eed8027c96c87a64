"""Is a connection's FA more heritable in older twins? The ACE model in plain PyMC, with one change to copy from.

The study is simulated: h² is 0.3 in the younger cohort and 0.7 in the older one.
"""

import argparse

import numpy as np
import pymc as pm

from bayesfiber import TwinModel
from bayesfiber.simulate.twins import simulate_twins

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="few draws, to check that it runs")
draws = 150 if parser.parse_args().small else 1000

rng = np.random.default_rng(1)
cohorts = {"younger": simulate_twins([0.3, 0.2, 0.5], 600, rng), "older": simulate_twins([0.7, 0.1, 0.2], 600, rng)}
first, second = np.concatenate([twins.values[:, :, 0] for twins in cohorts.values()]).T
covariates = np.concatenate([twins.design for twins in cohorts.values()])
relatedness = np.where(np.concatenate([twins.identical for twins in cohorts.values()]), 1.0, 0.5)
cohort = np.repeat([0, 1], 600)

with pm.Model(coords={"cohort": list(cohorts), "source": ["A", "C", "E"], "term": ["mean", "age", "male"]}):
    share = pm.Dirichlet("share", np.ones(3), dims=("cohort", "source"))
    sd = pm.HalfNormal("sd", 2)
    effect = pm.Normal("effect", 0, 2, dims="term")
    mean = (covariates * effect).sum(axis=2)
    correlation = relatedness * share[cohort, 0] + share[cohort, 1]

    # The first twin, then the second given the first.
    pm.Normal("first", mean[:, 0], sd, observed=first)
    expected = mean[:, 1] + correlation * (first - mean[:, 0])
    pm.Normal("second", expected, sd * pm.math.sqrt(1 - correlation**2), observed=second)
    idata = pm.sample(draws, tune=draws, chains=2, cores=1, random_seed=1, progressbar=False)

h2 = idata["posterior"]["share"].sel(source="A")
for name, twins in cohorts.items():
    alone = TwinModel().fit(twins).table["h2"].item()
    print(
        f"{name}: h² {float(h2.sel(cohort=name).mean()):.2f}; the built-in model on this cohort alone gives {alone:.2f}"
    )
print(f"P(h² is higher in the older cohort) = {float((h2.sel(cohort='older') > h2.sel(cohort='younger')).mean()):.2f}")
