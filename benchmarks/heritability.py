"""The ``heritability`` command on 2,278 connections in 400 pairs, and the fast sampler against NUTS."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from bayesfiber import TwinModel
from bayesfiber.simulate.twins import simulate_twins
from benchmarks.measure import run_bayesfiber, timed

REGIONS, PAIRS = 68, 400


def main() -> None:
    rng, upper = np.random.default_rng(0), np.triu_indices(REGIONS, 1)
    twins = simulate_twins(rng.dirichlet([2, 1, 2], len(upper[0])), PAIRS, rng)
    one = twins.select_traits(np.array([0]))
    TwinModel().fit(one)  # Compiles.
    with tempfile.TemporaryDirectory() as scratch:
        folder, rows = Path(scratch), []
        for pair, twin in np.ndindex(PAIRS, 2):
            matrix = np.zeros((REGIONS, REGIONS))
            matrix[upper] = twins.values[pair, twin]
            np.savetxt(folder / f"{pair}_{twin}.csv", matrix + matrix.T, "%.6g", ",")
            rows.append(
                (pair, "MZ" if twins.identical[pair] else "DZ", *twins.covariates[pair, twin], f"{pair}_{twin}.csv")
            )
        pd.DataFrame(rows, columns=["family", "zygosity", "age", "male", "path"]).to_csv(
            folder / "twins.csv", index=False
        )
        arguments = ["heritability", folder / "twins.csv", "--covariates", "age + male", "-o", folder / "out"]
        seconds, peak = run_bayesfiber(*arguments)
    print(f"{len(twins.traits):,} connections, {PAIRS} pairs, whole command: {seconds:.1f} s, {peak:.2f} GB")
    fast, fast_seconds = timed(lambda: TwinModel().fit(one))
    nuts = TwinModel().fit(one, sampler="nuts")
    nuts_seconds = nuts.settings["sampling"]["seconds"]
    print(
        f"one trait: {fast_seconds:.3f} s (ESS {fast.diagnose().min_ess_bulk:,.0f}); NUTS, once compiled, "
        f"{nuts_seconds:.1f} s (ESS {nuts.diagnose().min_ess_bulk:,.0f}), {nuts_seconds / fast_seconds:.0f} times"
    )


if __name__ == "__main__":
    main()
