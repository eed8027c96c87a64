"""``test`` on networks as a whole command: beside MRtrix3's ``connectomestats``, and with 1,000 large ones."""

import shutil
import sys
import tempfile
from contextlib import chdir
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from bayesfiber.io.tables.matrices import write_square
from benchmarks.dealt_studies import halved_connections, real_networks, split_at_random
from benchmarks.measure import run_bayesfiber, run_measured, with_cpu

# Its time is scaled from these to our 5,000.
PEER_SHUFFLES = 60
TEST = "test", "networks.csv", "--formula", "count ~ group + age", "-o", "out", "--force"


def write_listing(groups: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    table = pd.DataFrame({"subject": range(len(groups)), "group": groups, "age": rng.uniform(20, 70, len(groups))})
    table = table.assign(path=[f"{subject}.csv" for subject in table["subject"]])
    table.to_csv("networks.csv", index=False)
    return table


def peer() -> None:
    """Both test each connection and the subnetworks, in both directions. The peer pools the variances."""
    if not shutil.which("connectomestats"):
        print("skipped: MRtrix3 is not installed")
        return
    rng = np.random.default_rng(0)
    people = halved_connections(split_at_random(real_networks(), 28, rng), rng)[0]
    table, upper = (
        write_listing(people.scans["group"].to_numpy(), rng),
        np.triu_indices(len(people.networks.regions), 1),
    )
    for path, weights in zip(table["path"], people.networks.weights, strict=True):
        np.savetxt(path, np.nan_to_num(people.networks.square(weights)), "%.10g", ",")
    patient = table["group"] == "patient"
    Path("files.txt").write_text("\n".join(table["path"]))
    np.savetxt("design.txt", np.column_stack([~patient, patient, table["age"]]))
    np.savetxt("contrast.txt", [[-1, 1, 0], [1, -1, 0]])
    theirs = 0.0
    for algorithm, own in ("none", []), ("nbs", ["-threshold", 3.1]):
        files = "files.txt", algorithm, "design.txt", "contrast.txt", f"{algorithm}_"
        command = ["connectomestats", *files, "-strong", "-quiet", "-force", "-nshuffles", PEER_SHUFFLES, *own]
        theirs += with_cpu(partial(run_measured, command))[1] * 5000 / PEER_SHUFFLES
    ours = [with_cpu(partial(run_bayesfiber, *TEST))[1] for _ in range(2)][-1]
    print(f"57 people of 70 regions: {ours:.1f} processor seconds, against {theirs:.0f}: ratio {ours / theirs:.3f}")

    def read(pattern: str) -> list[np.ndarray]:
        return [np.loadtxt(path, delimiter=",")[upper] for path in sorted(Path().glob(pattern))]

    results, joined = pd.read_csv("out/results.csv"), pd.read_csv("out/subnetworks.csv")
    print(f"  t correlates with theirs by {results['t'].corr(pd.Series(read('none_[tv]value*')[0])):.4f}")
    passed = {
        "none": results["p_fwer"] <= 0.05,
        "nbs": results.merge(joined, on=["region_1", "region_2"], how="left")["p_fwer_y"] <= 0.05,
    }
    for algorithm, own in passed.items():
        other = np.max(read(f"{algorithm}_fwe*"), axis=0) >= 0.95
        print(
            f"  {algorithm}: {own.sum()} connections pass, {other.sum()} of theirs, and {(own & other).sum()} in both"
        )


def large() -> None:
    rng, regions = np.random.default_rng(0), [f"region {number}" for number in range(400)]
    typical = np.triu(rng.lognormal(2, 2, (400, 400)), 1)
    for path in write_listing(rng.choice(["control", "patient"], 1000), rng)["path"]:
        counts = rng.poisson(typical * rng.gamma(4, 0.25, typical.shape))
        write_square(counts + counts.T, regions, path)
    (seconds, peak), processor = with_cpu(partial(run_bayesfiber, *TEST))
    print(f"1,000 text files of 400 regions: {seconds:.0f} s ({processor:.0f} processor), {peak:.2f} GB")


def main() -> None:
    for part in sys.argv[1:] or ["peer", "large"]:
        with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
            {"peer": peer, "large": large}[part]()


if __name__ == "__main__":
    main()
