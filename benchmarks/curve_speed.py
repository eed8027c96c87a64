"""Time and memory of whole ``compare`` and ``cluster`` commands: reading, features, four chains and the report."""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import bayesfiber as bf
from bayesfiber.core.geometry import resample
from bayesfiber.curves.pose import moved
from benchmarks.curve_cases import FOUR_BUNDLES, LARGEST_BUNDLE, bundles, retracked, warped_cohort
from benchmarks.measure import run_bayesfiber, with_cpu
from benchmarks.people import bend, large_clusters, new_person, random_pose


def measure(label: str, command: str, source: Path, *flags: object) -> float:
    out = source.parent / "out"
    (seconds, gigabytes), processor = with_cpu(lambda: run_bayesfiber(command, source, "-o", out, "--force", *flags))
    summary = json.loads((out / "summary.json").read_text())
    sweeps, verdict = summary["fit"]["sampling"]["sweeps"], summary["diagnostics"]["verdict"]
    print(
        f"{label}: {seconds:.0f} s ({processor:.0f} of processor), {gigabytes:.2f} GB, {sweeps:,} sweeps, "
        f"verdict {verdict}. {summary['answer']}",
        flush=True,
    )
    print(*summary["diagnostics"]["reasons"], sep="\n", end="\n" * (verdict != "ok"), flush=True)
    return processor


def cohort(folder: Path, subjects: int, visits: int, bundle: str = LARGEST_BUNDLE) -> Path:
    """Scans of 200 fibers; each subject is a smooth 8 mm warp of one bundle."""
    rng = np.random.default_rng(7)
    return scan_table(folder, *warped_cohort(bundles([bundle])[0], subjects, visits, 8.0, (200, 200), rng))


def people(folder: Path, count: int) -> Path:
    """Different people of 200 fibers in random poses, made from the real ones. Half have a bend of 2 mm."""
    rng, cluster = np.random.default_rng(7), large_clusters()[0]
    scans = {}
    for number in range(count):
        curves = moved(new_person(cluster, 200, rng) + 2 * (number % 2) * bend(cluster), random_pose(rng))
        scans[f"sub-{number:04}"] = bf.Tractogram.from_streamlines(resample(bf.Tractogram.from_streamlines(curves), 60))
    path = scan_table(folder, scans, dict(zip(scans, scans, strict=True)))
    table = pd.read_csv(path).assign(group=["control", "patient"] * (count // 2), age=rng.uniform(20, 70, count))
    table.to_csv(path, index=False)
    return path


def scan_table(folder: Path, scans: dict[str, bf.Tractogram], subject: dict[str, str]) -> Path:
    for name, tracts in scans.items():
        bf.save_tractogram(tracts, folder / f"{name}.tck", force=True)
    table = pd.DataFrame({"scan": list(scans), "path": [f"{name}.tck" for name in scans], "subject": subject.values()})
    table.to_csv(folder / "scans.csv", index=False)
    return folder / "scans.csv"


def tractogram(folder: Path, count: int) -> Path:
    bf.save_tractogram(
        retracked(bundles(FOUR_BUNDLES)[0], count, np.random.default_rng(7)), folder / "all.tck", force=True
    )
    return folder / "all.tck"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["nine", "hundred", "thousand", "cluster"])
    cases = parser.parse_args().cases
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        if "nine" in cases:
            measure("compare, 9 scans of 3 subjects", "compare", cohort(folder, 3, 3))
        for case, count in ("hundred", 100), ("thousand", 1000):
            if case in cases:
                measure(f"compare, {count:,} people", "compare", people(folder, count), "--formula", "~ group + age")
        if "cluster" in cases:
            small, large = (
                measure(f"cluster, {count:,} fibers", "cluster", tractogram(folder, count))
                for count in (10_000, 100_000)
            )
            print(f"ten times the fibers took {large / small:.1f} times the processor time")


if __name__ == "__main__":
    main()
