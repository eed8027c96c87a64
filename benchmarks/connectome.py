"""The ``connectome`` command against MRtrix3: whole commands, with our start-up, input checksum and report."""

import shutil

import numpy as np
import pandas as pd

from benchmarks.datasets import dataset
from benchmarks.large_tractogram import large_tractogram
from benchmarks.measure import run_bayesfiber, run_measured


def main() -> None:
    if not shutil.which("tck2connectome"):
        print("skipped: MRtrix3 is not installed")
        return
    data = dataset("hcp1065")
    labels, scalar = data / "CerebrA.nii.gz", data / "qa_1mm.nii.gz"
    with large_tractogram(__doc__, 2_000_000) as (tracts, count, scratch):
        common = ["--parcellation", labels, "--all-labels", "--force", "-o", scratch / "ours"]
        with_scalar = ["--scalar", f"qa={scalar}"]
        run_bayesfiber("connectome", data / "tracts.tck", *common, *with_scalar)  # Compiles.

        def mrtrix(name: str, *options: object) -> float:
            output = [scratch / f"{name}.csv", "-assignment_end_voxels", "-symmetric", "-quiet"]
            return run_measured(["tck2connectome", tracts, labels, *output, *options])[0]

        def show(job: str, peer_seconds: float, *options: str) -> None:
            seconds, peak = run_bayesfiber("connectome", tracts, *common, *options)
            peer = f", MRtrix3 {peer_seconds:.1f} s, {peer_seconds / seconds:.2f} times as fast" if peer_seconds else ""
            print(f"{job}, {count:,} streamlines: {seconds:.1f} s, {peak:.2f} GB{peer}", flush=True)

        counting = mrtrix("count")
        show("counts", counting, "--plain", "--weights", "count")
        samples = scratch / "samples.txt"
        rest = run_measured(["tcksample", tracts, scalar, samples, "-stat_tck", "mean", "-quiet"])[0]
        rest += mrtrix("length", "-scale_length", "-stat_edge", "mean")
        rest += mrtrix("mean_qa", "-scale_file", samples, "-stat_edge", "mean")
        show("counts, lengths and mean", counting + rest, "--plain", "--weights", "count,length,mean", *with_scalar)
        ours = pd.read_csv(scratch / "ours" / "count.csv", index_col=0).to_numpy()
        differing = np.abs(np.triu(ours - np.loadtxt(scratch / "count.csv", delimiter=","))).sum()
        print(f"counts differ from MRtrix3's by {differing:.0f} of {np.triu(ours).sum():,}")
        show("every step and every weight", 0, *with_scalar)


if __name__ == "__main__":
    main()
