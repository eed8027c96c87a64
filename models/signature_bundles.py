"""Which bundles do the connectivity signatures of a scan form, and does a second scan show the same ones?

A Gaussian mixture of log odds divides one simulated scan, and then labels another of the same person, which lies in
another space. Copy this file, and load your own data in ``scans``.
"""

import argparse

import numpy as np
import pandas as pd
import pymc as pm

import bayesfiber as bf
from bayesfiber.simulate.labelled_cohort import labelled_cohort


def scans(streamlines: int) -> list:
    """The profiles of two scans of one person."""
    both = labelled_cohort(np.random.default_rng(0), subjects=1, scans=2, streamlines=streamlines)
    return [bf.connectivity_profiles(scan.tracts, scan.parcellation) for scan in both]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="a quick run, too short to trust")
    small = parser.parse_args().small
    first, second = scans(30 if small else 150)
    mixture = bf.SignatureMixture(bundles=5, dimensions=4)
    fit = mixture.fit(first, seed=1, **({"draws": 25, "budget": 1} if small else {}))
    print(fit)
    sizes = {"first scan": fit.labels["bundle"], "second scan": fit.predict(second)["bundle"]}
    print(pd.DataFrame({name: labels.value_counts() for name, labels in sizes.items()}))

    # The draws are those of a plain PyMC model, which can be extended: here by the entropy of the bundles' weights.
    with mixture.build(first) as model:
        weight = model["weight"]
        pm.Deterministic("effective_bundles", pm.math.exp(-pm.math.sum(weight * pm.math.log(weight))))
        derived = pm.compute_deterministics(fit.idata["posterior"], var_names=["effective_bundles"], progressbar=False)
    low, high = derived["effective_bundles"].quantile([0.025, 0.975]).values
    print(f"The effective number of bundles is {low:.2f} to {high:.2f} (95% interval).")


if __name__ == "__main__":
    main()
