"""How is a connection's number of streamlines spread over people? A mixture of rounded Gaussians, on simulated counts.

To use your own, replace ``counts`` with one whole number for each scan. Zero is a count like any other.
"""

import argparse
from pathlib import Path

import numpy as np

import bayesfiber as bf


def main(out: Path, small: bool) -> None:
    rng = np.random.default_rng(0)
    counts = np.concatenate([np.zeros(10, int), rng.poisson(60, 30), rng.poisson(200, 20)])

    mixture = bf.CountMixture(concentration=bf.GammaPrior(shape=3, rate=3))
    fit = mixture.fit(counts, seed=1, **({"draws": 25, "budget": 1} if small else {}))
    print(fit, fit.cluster_count, fit.pmf().head(), sep="\n")

    fit.report(out / "report.html", force=True)
    fit.save(out / "posterior.nc", force=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/streamline_counts"))
    parser.add_argument("--small", action="store_true", help="a quick run, too short to trust")
    main(**vars(parser.parse_args()))
