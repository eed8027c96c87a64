"""Where along a tract do two groups differ? A small version of the along-tract model, to copy and edit.

The data are simulated, with a bump planted in the patients. Each profile is turned into cosine waves. Waves are
nearly independent, so an ordinary regression for each wave has errors that are correlated along the tract.
``bayesfiber.AlongTractModel`` adds many tracts, gaps and repeated scans.
"""

import argparse

import arviz as az
import numpy as np
import pymc as pm
from scipy.fft import dct

from bayesfiber.posterior.bands import simultaneous_band
from bayesfiber.simulate.profiles import planted_effect, simulate_profiles

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--small", action="store_true", help="fewer nodes and draws, as a quick check")
nodes, draws = (12, 200) if parser.parse_args().small else (60, 1000)

truth = planted_effect(tracts=1, nodes=nodes, size=0.06, width=0.4)
profiles = simulate_profiles(np.random.default_rng(0), subjects=60, tracts=1, nodes=nodes, effect=truth)
fa = profiles.values["fa"]
patient = (profiles.scans["group"] == "patient").to_numpy(float)[:, None] - 0.5
decades = (profiles.scans[["age"]].to_numpy() - 50) / 10

order = np.arange(nodes)
cosines = dct(np.eye(nodes), norm="ortho")  # (node, wave)
waves = (fa - fa.mean(axis=0)) @ cosines
typical = waves.std(axis=0)

with pm.Model(coords={"subject": profiles.scans["subjectID"], "node": order, "wave": order}) as model:
    sd = pm.LogNormal("sd", np.log(typical), 1, dims="wave")
    baseline = typical * pm.Normal("baseline", dims="wave")
    ageing = typical * pm.Normal("ageing", dims="wave")

    amplitude = pm.HalfNormal("amplitude", 1)
    bandwidth = pm.Uniform("bandwidth", 1, 12)
    difference = amplitude * typical / (1 + (order / bandwidth) ** 2) * pm.Normal("score", dims="wave")
    pm.Deterministic("effect", cosines @ difference, dims="node")

    pm.Normal("waves", baseline + ageing * decades + difference * patient, sd, observed=waves, dims=("subject", "wave"))
    idata = pm.sample(draws, tune=draws, chains=2, cores=1, target_accept=0.9, random_seed=0, progressbar=False)

print(az.summary(idata, var_names=["amplitude", "bandwidth"]))
effect = idata["posterior"]["effect"].values.reshape(-1, nodes)
mean, margin = simultaneous_band(effect, effect.std(axis=0), probability=0.95)
print("Planted at nodes:", *np.flatnonzero(truth))
print("The 95% band excludes 0 at nodes:", *np.flatnonzero(np.abs(mean) > margin))
