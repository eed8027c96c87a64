"""Speed and memory of our readers, beside the libraries that we could have used instead."""

import argparse
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
from trx import trx_file_memmap

from bayesfiber.core.tractogram import Tractogram
from bayesfiber.io.tables.files import read_table
from bayesfiber.io.tractograms.files import load_tractogram, save_tractogram, stream_tractogram
from benchmarks.datasets import dataset
from benchmarks.measure import run_measured, timed

POINTS = 50
STREAM = "import sys, bayesfiber.io.tractograms.files as io; sum(map(len, io.stream_tractogram(sys.argv[1])))"


def random_walks(count: int, points: int) -> Tractogram:
    """A block of walks, repeated: readers do the same work whatever the shapes."""
    block = np.random.default_rng(0).normal(size=(1000, points, 3)).cumsum(axis=1).astype(np.float32)
    stored = np.tile(block.reshape(-1, 3), (count // 1000, 1))
    return Tractogram(stored, np.arange(count + 1) * points, np.arange(count), count)


def stream_with_ours(path: Path) -> int:
    return sum(map(len, stream_tractogram(path)))


def stream_with_library(path: Path) -> int:
    """Visit every point, as our reader does when it looks for NaN."""
    if path.suffix != ".trx":
        return sum(1 for _ in nibabel.streamlines.load(path, lazy_load=True).streamlines)
    stored = trx_file_memmap.load(str(path))
    np.isfinite(stored.streamlines._data).all()
    count = len(stored)
    stored.close()
    return count


def compare(what: str, ours: Callable[[], object], peer_name: str, peer: Callable[[], object]) -> None:
    (found, seconds), (expected, peer_seconds) = timed(ours), timed(peer)
    if found != expected:
        raise SystemExit(f"{what}: we read {found}, but {peer_name} read {expected}")
    print(f"{what}: ours {seconds:.2f} s, {peer_name} {peer_seconds:.2f} s, peer / ours {peer_seconds / seconds:.2f}")


def count_with_mrtrix(path: Path) -> int:
    output = subprocess.check_output(["tckinfo", "-quiet", "-count", path], text=True)
    return int(output.split()[-1])


def time_format(folder: Path, suffix: str, count: int) -> None:
    path, small = folder / f"walks{suffix}", folder / f"small{suffix}"
    save_tractogram(random_walks(1000, POINTS), small)
    load_tractogram(small)  # Compiles or loads the kernels.
    save_tractogram(random_walks(count, POINTS), path)
    what, library = f"{count:,} streamlines, {suffix}", "trx-python" if suffix == ".trx" else "nibabel"
    compare(what, lambda: stream_with_ours(path), library, lambda: stream_with_library(path))
    if suffix == ".tck" and shutil.which("tckinfo"):
        compare(what, lambda: stream_with_ours(path), "tckinfo -count", lambda: count_with_mrtrix(path))
    path.unlink()


def measure_memory(folder: Path, suffix: str, count: int) -> None:
    path = folder / f"many{suffix}"
    save_tractogram(random_walks(count, 10), path)
    peak_gb = run_measured([sys.executable, "-c", STREAM, path])[1]
    print(f"{count:,} streamlines, {suffix} of {path.stat().st_size / 1e9:.2f} GB: streamed in {peak_gb:.2f} GB")
    path.unlink()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["speed", "memory"])
    only = parser.parse_args().only
    with tempfile.TemporaryDirectory() as folder:
        for suffix in ".tck", ".trk", ".trx":
            if only != "memory":
                time_format(Path(folder), suffix, 1_000_000)
            if only != "speed":
                measure_memory(Path(folder), suffix, 10_000_000)
    if only != "memory":
        nodes = dataset("afq_yeatman_lifespan") / "nodes.csv.gz"
        compare("AFQ nodes.csv.gz", lambda: read_table(nodes).frame().shape, "pandas", lambda: pd.read_csv(nodes).shape)


if __name__ == "__main__":
    main()
