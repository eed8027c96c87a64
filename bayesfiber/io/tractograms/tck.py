"""MRtrix TCK: a text header, then points in RAS+ mm. NaN ends a streamline and infinity ends the file."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from io import BufferedIOBase
from pathlib import Path

import numpy as np

from bayesfiber.core.errors import InputError
from bayesfiber.core.kernel import kernel
from bayesfiber.core.notes import note
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.io.sources import Source, damaged, open_source
from bayesfiber.io.tractograms.chunks import (
    MAX_STREAMLINE_POINTS,
    WRITE_CHUNK_POINTS,
    ReadOptions,
    count_disagrees,
    make_chunk,
    spans,
)

_MAX_HEADER_BYTES = 2**24
_TYPES = {"float32le": "<f4", "float32be": ">f4", "float64le": "<f8", "float64be": ">f8"}


@dataclass(frozen=True)
class _Header:
    dtype: np.dtype
    count: int | None


def read(path: Path, options: ReadOptions) -> Iterator[Tractogram]:
    """The file's streamlines, in chunks."""
    with open_source(path) as source:
        header = _read_header(source)
        row_bytes = 3 * header.dtype.itemsize
        count, ended, from_matlab = 0, False, False
        unfinished = np.empty(0, np.uint8)
        while not ended:
            data = source.read(max(options.chunk_points * row_bytes, len(unfinished)), after=unfinished)
            if len(data) == len(unfinished) or len(unfinished) > MAX_STREAMLINE_POINTS * row_bytes:
                raise damaged(path, f"it breaks off after {count:,} streamlines, without its end mark")
            stored = data[: len(data) - len(data) % row_bytes].view(header.dtype).reshape(-1, 3)
            with np.errstate(over="ignore", invalid="ignore"):
                rows = stored.astype(np.float32, copy=False)
            offsets, used, end = _find_streamlines(rows)
            ended = end >= 0
            if ended and end > used:
                # Some writers put no NaN between the last streamline and the end mark.
                offsets = np.append(offsets, offsets[-1] + end - used)
            if ended:
                from_matlab = end > 0 and bool(np.signbit(rows[end - 1 : end + 1]).all())
            unfinished = data[used * row_bytes :].copy()
            _close_gaps(rows.reshape(-1), offsets)
            chunk = make_chunk(path, rows[: offsets[-1]], offsets, count, grid=options.reference)
            count = chunk.source_count
            if ended:
                _check_count(path, header.count, count, from_matlab)
                # Reading on also makes gzip test its checksum.
                if source.read(2**16, after=data[(end + 1) * row_bytes :]).tobytes().strip(b"\0\r\n "):
                    raise damaged(path, f"more data follows the end mark after streamline {count:,}")
            yield chunk


def write(tracts: Tractogram, file: BufferedIOBase) -> None:
    """Write the points; the format has no place for anything else."""
    header = f"mrtrix tracks\ncount: {len(tracts):010}\ndatatype: Float32LE\nfile: . 80\nEND\n"
    file.write(header.encode().ljust(80, b"\0"))
    for span in spans(tracts.offsets, WRITE_CHUNK_POINTS):
        offsets = tracts.offsets[span.start : span.stop + 1]
        points = tracts.points[offsets[0] : offsets[-1]].astype("<f4", copy=False)
        file.write(np.insert(points, offsets[1:] - offsets[0], np.nan, axis=0).tobytes())
    file.write(np.full(3, np.inf, "<f4").tobytes())


def _read_header(source: Source) -> _Header:
    path = source.path
    if source.line(80).strip() != b"mrtrix tracks":
        raise InputError(
            f"{path}: it does not begin with 'mrtrix tracks', so it is not a TCK file. "
            "Check its suffix, or export it again."
        )
    fields = {}
    while (line := source.line(_MAX_HEADER_BYTES)).strip() != b"END":
        if not line or source.position > _MAX_HEADER_BYTES:
            raise damaged(path, "its header has no END line")
        key, _, value = line.decode("latin-1").partition(":")
        fields[key.strip().lower()] = value.strip()
    datatype = fields.get("datatype", "Float32LE")
    if datatype.lower() not in _TYPES:
        raise damaged(path, f"its datatype is {datatype!r}, not Float32 or Float64 with LE or BE")
    try:
        count = int(fields["count"]) if "count" in fields else None
        start = int(fields["file"].removeprefix(".")) if "file" in fields else source.position
    except ValueError:
        raise damaged(path, "the 'count' or 'file' line of its header holds no number") from None
    if not source.position <= start <= _MAX_HEADER_BYTES:
        raise damaged(path, f"its header puts the points at byte {start:,}, where they cannot be")
    source.read(start - source.position)
    return _Header(np.dtype(_TYPES[datatype.lower()]), count)


def _check_count(path: Path, claimed: int | None, found: int, from_matlab: bool) -> None:
    if claimed is None or claimed == found:
        return
    if not from_matlab:
        raise count_disagrees(path, claimed, found)
    # MATLAB scripts, known by the sign of their marks, save a selection under the header of the whole.
    note(
        f"{path.name}: the header's count is {claimed:,} streamlines, but the file ends properly after "
        f"{found:,}. It was written by MATLAB, which can keep an old count; those {found:,} were read."
    )


@kernel
def _find_streamlines(rows: np.ndarray) -> tuple[np.ndarray, int, int]:
    """Offsets of the finished streamlines, the rows that they take, and the end mark's row or -1."""
    offsets = np.empty(len(rows) + 1, np.int64)
    offsets[0] = count = used = 0
    for row in range(len(rows)):
        if math.isfinite(rows[row, 0]):
            continue
        if math.isnan(rows[row, 0]) and math.isnan(rows[row, 1]) and math.isnan(rows[row, 2]):
            offsets[count + 1] = row - count
            count += 1
            used = row + 1
        elif math.isinf(rows[row, 0]) and math.isinf(rows[row, 1]) and math.isinf(rows[row, 2]):
            return offsets[: count + 1].copy(), used, row
    return offsets[: count + 1].copy(), used, -1


@kernel
def _close_gaps(values: np.ndarray, offsets: np.ndarray) -> None:
    """Move each streamline down over the marks before it."""
    for line in range(1, len(offsets) - 1):
        target = values[3 * offsets[line] : 3 * offsets[line + 1]]
        stored = values[3 * (offsets[line] + line) :]
        for position in range(len(target)):
            target[position] = stored[position]
