"""The ``connectome`` command against MRtrix3: whole commands, with our start-up, input checksum and report.

``python -m benchmarks.connectome [counts]``; ``counts`` stops after the first job.
"""

import shutil
import sys

import numpy as np
import pandas as pd

from benchmarks.datasets import dataset
from benchmarks.large_tractogram import large_tractogram
from benchmarks.measure import run_bayesfiber, run_measured, with_cpu


def main(only_counts: bool) -> None:
    if not shutil.which("tck2connectome"):
        print("skipped: MRtrix3 is not installed")
        return
    data = dataset("hcp1065")
    labels, scalar = data / "CerebrA.nii.gz", data / "qa_1mm.nii.gz"
    with large_tractogram(__doc__, 2_000_000, 50) as (tracts, count, scratch):
        common = ["--parcellation", labels, "--all-labels", "--force", "-o", scratch / "ours"]
        with_scalar = ["--scalar", f"qa={scalar}"]
        run_bayesfiber("connectome", data / "tracts.tck", *common, *with_scalar)  # Compiles.

        def peer(*command: object) -> np.ndarray:
            (seconds, _), cpu = with_cpu(lambda: run_measured([*command, "-quiet"]))
            return np.array([seconds, cpu])

        def mrtrix(name: str, *options: object) -> np.ndarray:
            output = [scratch / f"{name}.csv", "-assignment_end_voxels", "-symmetric"]
            return peer("tck2connectome", tracts, labels, *output, *options)

        def show(job: str, theirs: np.ndarray | None, *options: str) -> None:
            (seconds, peak), cpu = with_cpu(lambda: run_bayesfiber("connectome", tracts, *common, *options))
            print(f"{job}, {count:,} streamlines: {seconds:.1f} s, {cpu:.1f} CPU s, {peak:.2f} GB", flush=True)
            if theirs is not None:
                ratios = np.round((seconds, cpu) / theirs, 2)
                print(f"  MRtrix3: {theirs[0]:.1f} s, {theirs[1]:.1f} CPU s; ratios {ratios}")

        plain = "--plain", "--weights", "count"
        start = with_cpu(lambda: run_bayesfiber("connectome", data / "tracts.tck", *common, *plain))[1]
        print(f"counts, 10,403 streamlines: {start:.1f} CPU s, nearly all for start-up and the report")
        counting = mrtrix("count")
        show("counts", counting, *plain)
        if only_counts:
            return
        samples = scratch / "samples.txt"
        rest = peer("tcksample", tracts, scalar, samples, "-stat_tck", "mean")
        rest += mrtrix("length", "-scale_length", "-stat_edge", "mean")
        rest += mrtrix("mean_qa", "-scale_file", samples, "-stat_edge", "mean")
        show("counts, lengths and mean", counting + rest, "--plain", "--weights", "count,length,mean", *with_scalar)
        ours = pd.read_csv(scratch / "ours" / "count.csv", index_col=0).to_numpy()
        differing = np.abs(np.triu(ours - np.loadtxt(scratch / "count.csv", delimiter=","))).sum()
        print(f"counts differ from MRtrix3's by {differing:.0f} of {np.triu(ours).sum():,}")
        show("every step and every weight", None, *with_scalar)


if __name__ == "__main__":
    main(sys.argv[1:2] == ["counts"] and bool(sys.argv.pop(1)))
