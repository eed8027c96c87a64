"""The whole segment command on three sizes of tractogram, beside RecoBundles over the same bundles."""

from itertools import pairwise
from pathlib import Path

import numpy as np

from bayesfiber import load_tractogram
from benchmarks.atlas_cases import Case, template
from benchmarks.atlas_peers import recobundles, recognizer, registered
from benchmarks.datasets import dataset
from benchmarks.large_tractogram import large_tractogram, write_copies
from benchmarks.measure import run_bayesfiber, timed

# RecoBundles takes so long that it gets one bundle from each fifth by size, scaled up to all.
TIMED_BUNDLES = 5


def peer_seconds(whole: Case, path: Path) -> float:
    """RecoBundles's time for all the atlas's bundles, with its registrations."""
    finder, set_up = timed(lambda: recognizer(registered(whole, load_tractogram(path))))
    names, sizes = np.unique(whole.labels, return_counts=True)
    some = [part[len(part) // 2] for part in np.array_split(names[np.argsort(sizes)], TIMED_BUNDLES)]
    each = timed(lambda: recobundles(finder, whole, some, local=True))[1] / len(some)
    print(f"RecoBundles: {set_up:.0f} s to read, register and cluster, then {each:.1f} s each for {len(some)} bundles")
    return set_up + each * len(names)


def main() -> None:
    whole, regions = template(), dataset("hcp1065") / "CerebrA.nii.gz"
    with large_tractogram(__doc__, 1_000_000) as (path, count, scratch):
        whole.atlas().save(atlas := scratch / "atlas.nc")
        files = {size: path.with_name(f"copies_{size}.tck") for size in (count // 20, 3 * count // 10, count)}
        ours = {}
        for size, file in files.items():
            if not file.exists():
                write_copies(file, size)
            out = scratch / str(size)
            ours[size], peak = run_bayesfiber("segment", file, "--parcellation", regions, "--atlas", atlas, "-o", out)
            report = (out / "report.html").stat().st_size / 1e6
            print(f"ours, {size:,} streamlines: {ours[size]:.1f} s, {peak:.2f} GB, report {report:.1f} MB", flush=True)
        for small, large in pairwise(ours):
            slope = 1e6 * (ours[large] - ours[small]) / (large - small)
            print(f"from {small:,} to {large:,}: {slope:.0f} s for each million more", flush=True)
        for size in sorted(files)[1:]:
            peer = peer_seconds(whole, files[size])
            print(f"RecoBundles, {size:,} streamlines, all bundles: {peer:.0f} s, {peer / ours[size]:.1f}× ours")


if __name__ == "__main__":
    main()
