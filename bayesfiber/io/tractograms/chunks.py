"""What the tractogram formats share: options, limits and the making of chunks."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bayesfiber.core.errors import InputError
from bayesfiber.core.image import Grid
from bayesfiber.core.kernel import kernel
from bayesfiber.core.tractogram import Tractogram

MAX_STREAMLINE_POINTS = 1_000_000
WRITE_CHUNK_POINTS = 2_000_000


@dataclass(frozen=True)
class ReadOptions:
    """About how many points make a chunk, and what the user said about the file's space."""

    chunk_points: int
    reference: Grid | None = None
    vtk_space: str | None = None


def make_chunk(path: Path, points: np.ndarray, offsets: np.ndarray, first: int, **fields: Any) -> Tractogram:
    """Streamlines as the file has them, faulty ones included, numbered from ``first``."""
    stop = first + len(offsets) - 1
    with np.errstate(over="ignore", invalid="ignore"):
        points = np.ascontiguousarray(points, np.float32)
    return Tractogram(points, offsets, np.arange(first, stop), stop, path.name, **fields)


def spans(offsets: np.ndarray, chunk_points: int) -> Iterator[slice]:
    """Runs of whole streamlines with about ``chunk_points`` points; one empty run if there are none."""
    start, count = 0, len(offsets) - 1
    while True:
        fitting = int(np.searchsorted(offsets, offsets[start] + chunk_points, "right")) - 1
        stop = min(max(fitting, start + 1), count)
        yield slice(start, stop)
        if stop == count:
            return
        start = stop


def as_columns(values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Per-point or per-streamline values, each as (rows, width)."""
    return {name: np.reshape(array, (len(array), int(np.prod(np.shape(array)[1:])))) for name, array in values.items()}


def grid_for(tracts: Tractogram) -> Grid:
    """The tractogram's grid, or else one of 1 mm voxels around it, for formats that must name one."""
    if tracts.grid is not None:
        return tracts.grid
    columns = tracts.points.T if len(tracts.points) else np.zeros((3, 1))
    low = np.floor(np.nan_to_num([np.fmin.reduce(column) for column in columns], neginf=0)) - 1
    high = np.ceil(np.nan_to_num([np.fmax.reduce(column) for column in columns], posinf=0)) + 1
    affine = np.eye(4)
    affine[:3, 3] = low
    x, y, z = np.clip(high - low + 1, 1, np.iinfo(np.int16).max).astype(int).tolist()
    return Grid((x, y, z), affine)


def count_disagrees(path: Path, claimed: int, found: int) -> InputError:
    """The error for a header whose number of streamlines is not the file's."""
    return InputError(
        f"{path}: the header's count is {claimed:,} streamlines, but the file holds {found:,}. "
        "It is truncated or its header is wrong; copy or export it again."
    )


@kernel
def find_records(words: np.ndarray, point_words: int, properties: int) -> tuple[np.ndarray, int]:
    """Offsets of the whole records, and the words that they take.

    A record is its number of points, ``point_words`` for each point, and then ``properties`` words.
    """
    offsets = np.empty(len(words) + 1, np.int64)
    offsets[0] = count = used = 0
    while used < len(words) and 0 <= words[used] <= MAX_STREAMLINE_POINTS:
        stop = used + 1 + words[used] * point_words + properties
        if stop > len(words):
            break
        offsets[count + 1] = offsets[count] + words[used]
        count += 1
        used = stop
    return offsets[: count + 1].copy(), used
