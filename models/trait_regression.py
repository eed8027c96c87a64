"""Does a trait go with the make-up of a connection? A regression inside the nested mixture, on simulated scans.

The fast sampler moves the mixture and NUTS moves the regression, in one posterior, so doubt about the sub-bundles
reaches the answer. The slopes belong to components, whose labels switch, so they are integrated out: with
slope ~ Normal(0, 2²), the trait is multivariate normal.
"""

import argparse

import arviz as az
import numpy as np
import pymc as pm

import bayesfiber as bf
from bayesfiber.simulate.fibers import simulate_scans


def main(small: bool) -> None:
    rng = np.random.default_rng(0)
    lateral = rng.uniform(0.1, 0.9, 8 if small else 24)
    trait = 3 * (lateral - 0.5) + rng.normal(0, 0.3, len(lateral))
    scans = bf.Scans.from_tractograms(simulate_scans(np.column_stack([1 - lateral, lateral]), 10 if small else 60, rng))

    mixture = bf.NestedMixture(components=["translation"], shared_atoms=True, max_clusters=6, max_components=4)
    with mixture.build(scans):
        share = mixture.shares(scans)
        noise = pm.HalfNormal("noise", 1)
        by_shares = 2**2 * share @ share.T
        covariance = by_shares + noise**2 * np.eye(len(trait))
        pm.MvNormal("trait", np.zeros(len(trait)), covariance, observed=trait, dims="scan")
        expected = by_shares @ pm.math.matrix_inverse(covariance) @ trait
        pm.Deterministic("explained", expected.var() / (expected.var() + noise**2))

        length = {"draws": 20, "tune": 20, "chains": 1} if small else {"draws": 1000, "tune": 200, "chains": 4}
        idata = pm.sample(step=mixture.step(scans), random_seed=1, compute_convergence_checks=False, **length)

    print(az.summary(idata, var_names=["explained", "noise"]))
    print(f"In the simulation the noise is 0.3, and the mix explains {np.corrcoef(lateral, trait)[0, 1] ** 2:.2f}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="a quick run, too short to trust")
    main(**vars(parser.parse_args()))
