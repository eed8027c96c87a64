"""Which bundles does a tractogram hold, and how sure is each streamline's place?

Runs on real bundles that ship inside DIPY. To use your own, replace the first line of ``main`` with
``bf.load_tractogram("yours.trk")``.
"""

import argparse
from pathlib import Path

import arviz as az
import pymc as pm

import bayesfiber as bf


def main(out: Path, small: bool) -> None:
    tracts = bf.sample_bundles("sub_1")
    features = bf.ShapeSpace.learn(tracts, coefficients=3).transform(tracts)

    mixture = bf.FiberMixture(components=["shape", "translation"], concentration=bf.GammaPrior(shape=3, rate=3))
    fit = mixture.fit(features, seed=1, **({"draws": 25, "budget": 1} if small else {}))
    print(fit, fit.clusters, sep="\n")

    # The draws are those of a plain PyMC model, so PyMC and ArviZ take them as they are.
    with mixture.build(features):
        pm.compute_log_likelihood(fit.idata, progressbar=False)
    print(az.loo(fit.idata))

    fit.report(out / "report.html", force=True)
    fit.save(out / "posterior.nc", force=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/fiber_bundles"))
    parser.add_argument("--small", action="store_true", help="a quick run, too short to trust")
    main(**vars(parser.parse_args()))
