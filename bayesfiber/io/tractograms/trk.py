"""TrackVis TRK: a 1000-byte header, then records whose points are in mm from the first voxel's corner."""

from collections.abc import Iterator, Mapping
from io import BufferedIOBase
from pathlib import Path

import numpy as np

from bayesfiber.core.kernel import kernel
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.io.sources import damaged, open_source
from bayesfiber.io.tractograms.chunks import (
    MAX_STREAMLINE_POINTS,
    WRITE_CHUNK_POINTS,
    ReadOptions,
    as_columns,
    count_disagrees,
    find_records,
    grid_for,
    make_chunk,
    spans,
)
from bayesfiber.io.tractograms.trk_header import make_header, read_header


def read(path: Path, options: ReadOptions) -> Iterator[Tractogram]:
    """The file's streamlines, in chunks."""
    with open_source(path) as source:
        header = read_header(source, options.reference)
        count, ended = 0, False
        unfinished = np.empty(0, np.uint8)
        while not ended:
            wanted = max(options.chunk_points * 4 * min(3 + header.scalars, 8), len(unfinished))
            data = source.read(wanted, after=unfinished)
            ended = len(data) < len(unfinished) + wanted
            words = data[: len(data) - len(data) % 4].view(f"{header.byte_order}i4")
            words = words.astype(np.int32, copy=False)
            offsets, used = find_records(words, 3 + header.scalars, header.properties)
            found = len(offsets) - 1
            if used < len(words) and not 0 <= words[used] <= MAX_STREAMLINE_POINTS:
                raise damaged(path, f"streamline {count + found:,} claims {words[used]:,} points")
            unfinished = data[4 * used :].copy()
            if ended and len(unfinished):
                raise damaged(path, f"it breaks off inside streamline {count + found:,}")
            # A count of 0 means that the writer did not record it.
            if ended and header.count not in (0, count + found):
                raise count_disagrees(path, header.count, count + found)
            points = np.empty((offsets[-1], 3), np.float32)
            scalars = np.empty((offsets[-1], header.scalars), np.float32)
            properties = np.empty((found, header.properties), np.float32)
            _unpack(words.view(np.float32), offsets, header.to_world, points, scalars, properties)
            yield make_chunk(
                path,
                points,
                offsets,
                count,
                grid=header.grid,
                per_point={name: scalars[:, part] for name, part in header.scalar_columns.items()},
                per_streamline={name: properties[:, part] for name, part in header.property_columns.items()},
            )
            count += found


def write(tracts: Tractogram, file: BufferedIOBase) -> None:
    """Write points and values, on the tractogram's grid."""
    per_point, per_streamline = as_columns(tracts.per_point), as_columns(tracts.per_streamline)
    header, from_world = make_header(grid_for(tracts), len(tracts), per_point, per_streamline)
    file.write(header)
    for span in spans(tracts.offsets, WRITE_CHUNK_POINTS):
        offsets = tracts.offsets[span.start : span.stop + 1]
        rows = slice(offsets[0], offsets[-1])
        points = tracts.points[rows] @ from_world[:3, :3].T + from_world[:3, 3]
        body = _words(points, per_point, rows)
        sizes = np.diff(offsets).astype("<i4")
        frame = _words(sizes.view("<f4")[:, None], per_streamline, span)
        # A record's size goes before its points and its properties after them.
        bounds = (offsets - offsets[0]) * body.shape[1]
        places = np.column_stack([bounds[:-1]] + [bounds[1:]] * (frame.shape[1] - 1))
        file.write(np.insert(body.ravel(), places.ravel(), frame.ravel()).tobytes())


def _words(first: np.ndarray, values: Mapping[str, np.ndarray], rows: slice) -> np.ndarray:
    columns = [first, *(array[rows] for array in values.values())]
    return np.hstack([np.ascontiguousarray(column, "<f4").view("<i4") for column in columns])


@kernel
def _unpack(
    values: np.ndarray,
    offsets: np.ndarray,
    to_world: np.ndarray,
    points: np.ndarray,
    scalars: np.ndarray,
    properties: np.ndarray,
) -> None:
    matrix = to_world[:3].copy()
    width, start = 3 + scalars.shape[1], 1
    for line in range(len(offsets) - 1):
        first, size = offsets[line], offsets[line + 1] - offsets[line]
        stored, placed = values[start : start + size * width].reshape(size, width), points[first : first + size]
        for point in range(size):
            x, y, z = stored[point, 0], stored[point, 1], stored[point, 2]
            for axis in range(3):
                placed[point, axis] = matrix[axis, 0] * x + matrix[axis, 1] * y + matrix[axis, 2] * z + matrix[axis, 3]
        for column in range(width - 3):
            for point in range(size):
                scalars[first + point, column] = stored[point, 3 + column]
        start += size * width
        for column in range(properties.shape[1]):
            properties[line, column] = values[start + column]
        start += properties.shape[1] + 1
