"""A tractogram of any size, from shifted copies of the HCP1065 atlas."""

import argparse
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from bayesfiber import Tractogram, load_tractogram
from bayesfiber.core.geometry import resample
from benchmarks.datasets import dataset


@contextmanager
def large_tractogram(description: str, streamlines: int, points: int | None = None) -> Iterator[tuple[Path, int, Path]]:
    """Parse the command line; yield a TCK file, its number of streamlines, and a scratch folder."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--streamlines", type=int, default=streamlines, help="a million take 2.4 GB of disk")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the tractogram for the next run")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        path = (arguments.cache or Path(scratch)) / f"copies_{arguments.streamlines}_{points or 'all'}.tck"
        if not path.exists():
            write_copies(path, arguments.streamlines, points)
        yield path, arguments.streamlines, Path(scratch)


def write_copies(path: Path, count: int, points: int | None = None) -> None:
    """Each streamline of each copy is moved by a normal step of 1 mm, and each copy is shuffled."""
    atlas, rng = load_tractogram(dataset("hcp1065") / "tracts.tck"), np.random.default_rng(0)
    if points:
        atlas = Tractogram.from_streamlines(resample(atlas, points))
    with path.open("wb") as file:
        file.write(f"mrtrix tracks\ncount: {count}\ndatatype: Float32LE\nfile: . 80\nEND\n".encode().ljust(80, b"\0"))
        for done in range(0, count, len(atlas)):
            copy = atlas.select(rng.permutation(len(atlas))[: count - done])
            shifts = np.repeat(rng.normal(size=(len(copy), 3)).astype("<f4"), np.diff(copy.offsets), axis=0)
            np.insert(copy.points + shifts, copy.offsets[1:], np.nan, axis=0).tofile(file)
        np.full(3, np.inf, "<f4").tofile(file)
