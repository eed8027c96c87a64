"""Which scans of one connection are alike, and do two groups differ? The nested mixture, on simulated scans.

To use your own, give ``tracts`` a ``bf.load_tractogram(path)`` for each scan, and ``group`` each scan's group.
"""

import argparse
from pathlib import Path

import numpy as np

import bayesfiber as bf
from bayesfiber.simulate.fibers import simulate_scans


def main(out: Path, small: bool) -> None:
    # In the patients, fibers have moved from the first sub-bundle to the second.
    mixes = [(0.7, 0.3)] * 6 + [(0.35, 0.65)] * 6
    tracts = simulate_scans(mixes, 20 if small else 100, np.random.default_rng(0))
    group = dict(zip(tracts, ["control"] * 6 + ["patient"] * 6, strict=True))

    scans = bf.Scans.from_tractograms(tracts, coefficients=3)
    mixture = bf.NestedMixture(components=["shape", "translation"], shared_atoms=True)
    fit = mixture.fit(scans, seed=1, **({"draws": 25, "budget": 1} if small else {}))
    print(fit, fit.labels, fit.shares.round(2), sep="\n")
    print(f"The groups differ with p = {bf.compare_groups(fit, group).p_value:.3f}.")

    fit.report(out / "report.html", force=True)
    fit.save(out / "posterior.nc", force=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/scan_groups"))
    parser.add_argument("--small", action="store_true", help="a quick run, too short to trust")
    main(**vars(parser.parse_args()))
