"""How does a bundle differ between groups, once age is allowed for? The population model, on simulated scans.

To use your own, give ``tracts`` a ``bf.load_tractogram(path)`` for each scan, and ``table`` a row for each.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import bayesfiber as bf
from bayesfiber.simulate.fibers import simulate_bundles, warped


def main(out: Path, small: bool) -> None:
    # Each person has a bundle of their own, and is scanned twice. The patients' bundles are 5% larger.
    rng, tracts, rows = np.random.default_rng(0), {}, []
    for person in range(10 if small else 30):
        size, age = 1 + 0.05 * (person % 2), rng.uniform(20, 70)
        for visit in "ab":
            bundle = simulate_bundles([rng.integers(20, 80)], rng)[0].transformed(np.diag([size, size, size, 1]))
            tracts[f"{person}{visit}"] = warped(bundle, 2.0, np.random.default_rng(person))
            rows.append((f"{person}{visit}", person, ["control", "patient"][person % 2], age))
    table = pd.DataFrame(rows, columns=["scan", "subject", "group", "age"])

    scans = bf.Scans.from_tractograms(tracts)
    population = bf.PopulationModel("~ group + age")
    fit = population.fit(scans, table=table, seed=1, **({"draws": 25, "budget": 1} if small else {}))
    print(fit, fit.effects.round(3), fit.icc.round(2), fit.measures.head().round(1), sep="\n")
    print(population.build(scans, table).str_repr())

    fit.report(out / "report.html", force=True)
    fit.save(out / "posterior.nc", force=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/bundle_regression"))
    parser.add_argument("--small", action="store_true", help="a quick run, too short to trust")
    main(**vars(parser.parse_args()))
