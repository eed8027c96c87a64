"""Is a connection's FA more heritable in older twins? The ACE model in plain PyMC, with one change to copy from.

The study is simulated: h² is 0.3 in the younger cohort and 0.7 in the older one.
"""

import argparse

import numpy as np
import pymc as pm
import pytensor

from bayesfiber.simulate.twins import simulate_twins

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="a few pairs and draws, only to check that it runs")
small = parser.parse_args().small
if small:
    pytensor.config.mode = "FAST_COMPILE"

rng, pairs = np.random.default_rng(1), 12 if small else 600
truth = {"younger": [0.3, 0.2, 0.5], "older": [0.7, 0.1, 0.2]}
cohorts = [simulate_twins(shares, pairs, rng) for shares in truth.values()]  # or bf.load_twins
cohort = np.repeat([0, 1], pairs)
fa = np.concatenate([twins.values[:, :, 0] for twins in cohorts])  # (pair, twin)
covariates = np.concatenate([twins.covariates for twins in cohorts])  # (pair, twin, term)
relatedness = np.where(np.concatenate([twins.identical for twins in cohorts]), 1, 0.5)

with pm.Model(coords={"cohort": list(truth), "term": ["age", "male"]}):
    likeness = pm.Beta("likeness", 1, 1, dims="cohort")  # h² + c²
    genetic = pm.Beta("genetic", 0.5, 0.5, dims="cohort")
    h2 = pm.Deterministic("h2", likeness * genetic, dims="cohort")
    sd = pm.HalfNormal("sd", 2)
    effect = pm.Normal("effect", 0, 2, dims="term")
    mean = pm.Normal("mean", 0, 2) + ((covariates - covariates.mean(axis=(0, 1))) * effect).sum(axis=2)
    correlation = likeness[cohort] - (1 - relatedness) * h2[cohort]
    # A pair's sum and difference are independent, with variances 2 sd² (1 ± correlation).
    for name, sign in (("sum", 1), ("difference", -1)):
        spread = sd * pm.math.sqrt(2 * (1 + sign * correlation))
        pm.Normal(name, mean[:, 0] + sign * mean[:, 1], spread, observed=fa[:, 0] + sign * fa[:, 1])
    length = {"draws": 5, "tune": 5, "chains": 1, "max_treedepth": 2} if small else {}
    idata = pm.sample(random_seed=1, progressbar=False, **length)

younger, older = idata["posterior"]["h2"].values.reshape(-1, 2).T
if small:
    print("This run is too small for its numbers to mean anything.")
print(f"h² is {younger.mean():.2f} in the younger cohort and {older.mean():.2f} in the older.")
print(f"It is higher in the older with probability {(older > younger).mean():.2f}.")
