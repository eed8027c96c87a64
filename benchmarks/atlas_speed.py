"""The whole segment command on a large tractogram, beside RecoBundles over the same bundles."""

import numpy as np

from bayesfiber import load_tractogram
from benchmarks.atlas_cases import template
from benchmarks.atlas_peers import recobundles, recognizer, registered
from benchmarks.datasets import dataset
from benchmarks.large_tractogram import large_tractogram, write_copies
from benchmarks.measure import run_bayesfiber, timed

# RecoBundles takes so long that it gets the smaller file and every so-manyth bundle by size, scaled up to all.
STEP = 18


def main() -> None:
    whole = template()
    with large_tractogram(__doc__, 1_000_000) as (path, count, scratch):
        if not (atlas := path.parent / "hcp1065_atlas.nc").exists():
            whole.atlas().save(atlas)
        ours = {}
        for size in (count, count // 4):
            if not (file := path.with_name(f"copies_{size}.tck")).exists():
                write_copies(file, size)
            regions = dataset("hcp1065") / "CerebrA.nii.gz"
            seconds, peak = run_bayesfiber(
                "segment", file, "--parcellation", regions, "--atlas", atlas, "-o", scratch / str(size)
            )
            ours[size] = seconds
            print(f"ours, {size:,} streamlines: {seconds:.1f} s, {peak:.2f} GB", flush=True)
        finder, set_up = timed(lambda: recognizer(registered(whole, load_tractogram(file))))
        print(f"RecoBundles, {size:,}: {set_up:.0f} s to read, register and cluster", flush=True)
        names, sizes = np.unique(whole.labels, return_counts=True)
        some = names[np.argsort(sizes)][STEP // 2 :: STEP]
        each = timed(lambda: recobundles(finder, whole, some, local=True))[1] / len(some)
        peer = set_up + each * len(names)
        print(f"{each:.1f} s each for {len(some)} bundles, {peer:.0f} s in all: {peer / ours[size]:.1f}× ours")


if __name__ == "__main__":
    main()
