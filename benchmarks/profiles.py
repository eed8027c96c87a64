"""The time and memory of ``profile`` on one large bundle, as a whole command. A million streamlines take 0.6 GB."""

import tempfile
from pathlib import Path

import numpy as np

from bayesfiber import Tractogram, save_tractogram
from bayesfiber.along_tract.profiling.bundle_sets import load_bundles
from bayesfiber.core.geometry import resample
from benchmarks.datasets import dataset
from benchmarks.measure import run_bayesfiber, with_cpu

POINTS = 50


def main(folder: Path) -> None:
    data, rng = dataset("hcp1065"), np.random.default_rng(0)
    bundle = load_bundles([data / "tracts.tck"], data / "bundles.csv")["Association_ArcuateFasciculusL"]
    curves = resample(bundle, POINTS).astype(np.float32)
    arguments = "profile", folder / "a.tck", "--scalar", f"qa={data / 'qa_1mm.nii.gz'}", "-o", folder / "out", "--force"
    for count in (1000, 100_000, 1_000_000):
        copies = curves[rng.integers(len(curves), size=count)]
        copies += rng.normal(size=(count, 1, 3)).astype(np.float32)
        tracts = Tractogram(copies.reshape(-1, 3), POINTS * np.arange(count + 1), np.arange(count), count)
        save_tractogram(tracts, folder / "a.tck", force=True)
        (seconds, peak), cpu = with_cpu(lambda: run_bayesfiber(*arguments))
        print(f"{count:,} streamlines: {seconds:.1f} s, {cpu:.1f} CPU s, {peak:.2f} GB", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
