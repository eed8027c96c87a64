"""Time and memory of whole ``compare`` and ``cluster`` commands: reading, features, four chains and the report."""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import bayesfiber as bf
from benchmarks.curve_cases import FOUR_BUNDLES, LARGEST_BUNDLE, bundles, retracked, warped_cohort
from benchmarks.measure import run_bayesfiber


def measure(label: str, command: str, source: Path, *flags: object) -> float:
    out = source.parent / "out"
    seconds, gigabytes = run_bayesfiber(command, source, "-o", out, "--force", *flags)
    summary = json.loads((out / "summary.json").read_text())
    sweeps, verdict = summary["fit"]["sampling"]["sweeps"], summary["diagnostics"]["verdict"]
    print(
        f"{label}: {seconds:.0f} s, {gigabytes:.2f} GB, {sweeps:,} sweeps, verdict {verdict}. {summary['answer']}",
        flush=True,
    )
    return seconds


def cohort(folder: Path, subjects: int, visits: int) -> Path:
    """Scans of 200 fibers; each subject is a smooth 8 mm warp of the right inferior fronto-occipital fasciculus."""
    scans, subject = warped_cohort(
        bundles([LARGEST_BUNDLE])[0], subjects, visits, 8.0, (200, 200), np.random.default_rng(7)
    )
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
    parser.add_argument("cases", nargs="*", default=["nine", "hundred", "cluster"])
    cases = parser.parse_args().cases
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        if "nine" in cases:
            measure("compare, 9 scans of 3 subjects", "compare", cohort(folder, 3, 3))
        if "hundred" in cases:
            measure("compare, 100 scans of 100 subjects", "compare", cohort(folder, 100, 1))
        if "cluster" in cases:
            small, large = (
                measure(f"cluster, {count:,} fibers", "cluster", tractogram(folder, count))
                for count in (10_000, 100_000)
            )
            print(f"ten times the fibers took {large / small:.1f} times as long")


if __name__ == "__main__":
    main()
