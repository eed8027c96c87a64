"""The whole segment command with the standard atlas, beside RecoBundles over all of the same bundles."""

from pathlib import Path

import numpy as np

from bayesfiber import load_tractogram
from benchmarks.atlas_cases import template
from benchmarks.atlas_peers import recobundles, recognizer, registered
from benchmarks.large_tractogram import large_tractogram, write_copies
from benchmarks.measure import run_bayesfiber, timed, with_cpu


def peer_seconds(path: Path) -> float:
    """To read, register and cluster, and then to recognise each bundle with its own registration."""
    whole = template()
    finder, set_up = timed(lambda: recognizer(registered(whole, load_tractogram(path))))
    return set_up + timed(lambda: recobundles(finder, whole, np.unique(whole.labels), local=True))[1]


def main() -> None:
    with large_tractogram(__doc__, 1_000_000) as (path, count, scratch):
        write_copies(small := scratch / "small.tck", count // 10)
        for size, file in ((count // 10, small), (count, path)):
            out = scratch / str(size)
            (ours, peak), cpu = with_cpu(lambda file=file, out=out: run_bayesfiber("segment", file, "-o", out))
            report = (out / "report.html").stat().st_size / 1e6
            print(
                f"{size:,} streamlines: {ours:.1f} s, {cpu:.1f} s of CPU, {peak:.2f} GB, report {report:.1f} MB",
                flush=True,
            )
        peer = peer_seconds(path)
        print(f"RecoBundles, {count:,} streamlines, all bundles: {peer:.0f} s, {peer / ours:.1f}× ours")


if __name__ == "__main__":
    main()
