"""Compression of the HCP1065 atlas against DIPY's linearisation, what it does to a scalar, and its speed."""

from pathlib import Path

import numpy as np
import pandas as pd
from dipy.tracking.streamlinespeed import compress_streamlines

from bayesfiber import Tractogram, load_tractogram
from bayesfiber.compression.basis import learn_basis
from bayesfiber.compression.codec import compress_tractogram, load_basis, stream_compressed
from bayesfiber.connectome.scalars import ScalarMap
from bayesfiber.io.images.files import load_image
from benchmarks.datasets import dataset
from benchmarks.large_tractogram import large_tractogram
from benchmarks.measure import run_bayesfiber


def sizes(scratch: Path) -> None:
    data = dataset("hcp1065")
    tracts, scalar = load_tractogram(data / "tracts.tck"), ScalarMap(load_image(data / "qa_1mm.nii.gz"))
    bundles = pd.read_csv(data / "bundles.csv")["bundle"]

    def bundle_means(chunks: list[Tractogram]) -> pd.Series:
        means = [scalar.along(chunk, np.arange(len(chunk))).mean for chunk in chunks]
        return pd.Series(np.concatenate(means)).groupby(bundles).mean()

    path, bare = scratch / "atlas.bfz", learn_basis(tracts.select(slice(0)), np.zeros(3), [])
    for error in (0.1, 0.2, 0.5, 2.0):
        without = compress_tractogram(tracts, path, error, basis=bare, force=True)
        ours = compress_tractogram(tracts, path, error, force=True)
        moved = (bundle_means(list(stream_compressed(path))) / bundle_means([tracts]) - 1).abs().median()
        dipy = 1 - sum(map(len, compress_streamlines(list(tracts), error))) / len(tracts.points)
        print(
            f"{error} mm: saved {ours.saved:.2%} ({without.saved:.2%} with no templates), DIPY {dipy:.1%}, whose "
            f"points take {(1 - dipy) / (1 - ours.saved):.1f} times the bytes; by corners "
            f"{ours.by_corners / ours.streamlines:.0%}; the median bundle's mean QA moves {moved:.3%}"
        )
    compress_tractogram(tracts.select(slice(0, None, 2)), path, 0.5, force=True)
    other, borrowed = tracts.select(slice(1, None, 2)), load_basis(path)
    own, reused = (compress_tractogram(other, path, 0.5, basis=basis, force=True).saved for basis in (None, borrowed))
    print(f"half of the atlas at 0.5 mm: {own:.2%} with its own basis, {reused:.2%} with the other half's")


def main() -> None:
    with large_tractogram(__doc__, 200_000) as (tracts, count, scratch):
        sizes(scratch)
        packed = scratch / "large.bfz"
        for job, arguments in {
            "compress at 0.1 mm": ("compress", tracts, "--error", 0.1, "-o", packed),
            "compress at 0.5 mm": ("compress", tracts, "--error", 0.5, "-o", packed),
            "decompress": ("decompress", packed, "-o", scratch / "back.tck"),
        }.items():
            seconds, peak = run_bayesfiber(*arguments, "--force")
            print(f"{job}, {count:,} streamlines, whole command: {count / seconds:,.0f} a second, {peak:.2f} GB")


if __name__ == "__main__":
    main()
