"""``test`` as a whole command: the ALS study beside the last release, and tables of up to 40,000 subjects."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from bayesfiber.core.parallel import blocks
from benchmarks.datasets import dataset
from benchmarks.dealt_studies import NODES, real_residuals
from benchmarks.measure import run_bayesfiber
from benchmarks.release import RELEASE, run_released, unpack_release

SIZES = {"2400": (2400, 20, "fa + md"), "4000": (4000, 24, "fa"), "40000": (40_000, 24, "fa")}


def als(folder: Path) -> None:
    data, release = dataset("afq_sarica_als"), unpack_release(folder / "release")
    given = [
        "test",
        data / "nodes.csv.gz",
        "--subjects",
        data / "subjects.csv",
        "--formula",
        "fa ~ class",
        "--force",
        "-o",
    ]
    # The first pair compiles.
    runs = [(run_bayesfiber(*given, folder / "a")[0], run_released(release, *given, folder / "b")[0]) for _ in range(4)]
    ours, theirs = np.median(runs[1:], axis=0)
    print(f"the ALS study: {ours:.1f} s, against {theirs:.1f} s at {RELEASE}: ratio {ours / theirs:.2f}")


def write_study(folder: Path, subjects: int, tracts: int) -> None:
    """Each subject is a blend of two real people, in a long table with three scalars."""
    rng, (residuals, mean, _) = np.random.default_rng(0), real_residuals()
    nodes = np.arange(tracts * NODES) % len(mean)
    residuals, names = np.nan_to_num(residuals[:, nodes]), pa.array([f"sub-{number:07}" for number in range(subjects)])
    tract_names = pa.array([f"association tract {number}" for number in range(tracts)])
    with (folder / "nodes.csv").open("wb") as file:
        for part in blocks(subjects, 200):
            subject, node = np.divmod(np.arange(part.start * len(nodes), part.stop * len(nodes)), len(nodes))
            columns = {
                "subjectID": names.take(subject),
                "tractID": tract_names.take(node // NODES),
                "nodeID": node % NODES,
            }
            for scalar in "fa", "md", "rd":
                blends = residuals[rng.integers(len(residuals), size=(2, part.stop - part.start))].mean(axis=0)
                columns[scalar] = (mean[nodes] + blends).ravel().round(4)
            csv.write_csv(
                pa.table(columns), file, csv.WriteOptions(include_header=part.start == 0, quoting_style="none")
            )
    people = {
        "subjectID": names.to_pylist(),
        "group": rng.choice(["a", "b"], subjects),
        "age": rng.uniform(45, 80, subjects),
    }
    pd.DataFrame(people).to_csv(folder / "subjects.csv", index=False)


def large(folder: Path, subjects: int, tracts: int, scalars: str) -> None:
    write_study(folder, subjects, tracts)
    given = folder / "nodes.csv", "--subjects", folder / "subjects.csv", "--formula", f"{scalars} ~ group + age"
    seconds, peak = run_bayesfiber("test", *given, "-o", folder / "out")
    size = (folder / "nodes.csv").stat().st_size / 1e9
    print(f"{scalars} of {subjects:,} subjects and {tracts} tracts, from {size:.1f} GB: {seconds:.0f} s, {peak:.2f} GB")


def main() -> None:
    for part in sys.argv[1:] or ["als", *SIZES]:
        with tempfile.TemporaryDirectory() as scratch:
            als(Path(scratch)) if part == "als" else large(Path(scratch), *SIZES[part])


if __name__ == "__main__":
    main()
