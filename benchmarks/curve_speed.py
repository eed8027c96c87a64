"""Time and memory of whole ``compare`` and ``cluster`` commands: reading, features, four chains and the report."""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import bayesfiber as bf
from bayesfiber.simulate.fibers import simulate_bundles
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
    print(*summary["diagnostics"]["reasons"], sep="\n", end="\n" * (verdict != "ok"), flush=True)
    return seconds


def cohort(folder: Path, subjects: int, visits: int, bundle: str = LARGEST_BUNDLE) -> Path:
    """Scans of 200 fibers; each subject is a smooth 8 mm warp of one bundle."""
    rng = np.random.default_rng(7)
    return scan_table(folder, *warped_cohort(bundles([bundle])[0], subjects, visits, 8.0, (200, 200), rng))


def planted_groups(folder: Path) -> Path:
    """100 simulated scans of two sub-bundles, in four groups that lie 3 mm apart."""
    rng = np.random.default_rng(7)
    group = {f"scan-{number:03}": f"group-{number % 4}" for number in range(100)}
    scans = {name: simulate_bundles([120, 80], rng, shift_mm=3 * int(own[-1]))[0] for name, own in group.items()}
    return scan_table(folder, scans, group)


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
    parser.add_argument("cases", nargs="*", default=["nine", "groups", "warps", "retest", "hundred", "cluster"])
    cases = parser.parse_args().cases
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        if "nine" in cases:
            for bundle in (LARGEST_BUNDLE, *FOUR_BUNDLES[:3]):
                measure(f"compare, 9 scans of 3 subjects, {bundle}", "compare", cohort(folder, 3, 3, bundle))
        if "groups" in cases:
            measure("compare, 100 scans in 4 planted groups", "compare", planted_groups(folder))
        if "warps" in cases:
            measure("compare, 100 scans of 4 subjects", "compare", cohort(folder, 4, 25))
        if "retest" in cases:
            measure("compare, 100 scans of 50 subjects", "compare", cohort(folder, 50, 2))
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
