"""VTK's polygonal data, as both of its file formats store it: points, and lines that index them."""

import mmap
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.io.sources import damaged, open_source, read_bytes
from bayesfiber.io.tractograms.chunks import ReadOptions, make_chunk, spans

Content = bytes | mmap.mmap

_MAX_GZIPPED_BYTES = 2**33
_LPS_TO_RAS = np.array([-1, -1, 1], np.float32)


@dataclass
class PolyData:
    """Arrays as the file has them, each value array (rows, width).

    Line ``i`` has the points ``ids[offsets[i]:offsets[i + 1]]``, unless ``sized``: then each line's ids follow
    its size, as in legacy files before version 5. Cell values list ``vertices`` cells before the lines.
    """

    points: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))
    offsets: np.ndarray = field(default_factory=lambda: np.zeros(1, np.int64))
    ids: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    sized: bool = False
    vertices: int = 0
    point_values: dict[str, np.ndarray] = field(default_factory=dict)
    cell_values: dict[str, np.ndarray] = field(default_factory=dict)
    space: str | None = None


def file_content(path: Path) -> Content:
    """The file's bytes, mapped if possible, so that only the parts in use take memory."""
    with open_source(path) as source:
        if source.gzipped or not path.stat().st_size:
            return read_bytes(path, _MAX_GZIPPED_BYTES)
        with path.open("rb") as file:
            return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


def parse_ascii(words: list[bytes], dtype: np.dtype) -> np.ndarray:
    """The numbers that these words spell. Raises ValueError or OverflowError for any other word."""
    with np.errstate(over="ignore"):
        return np.fromiter(map(float if dtype.kind == "f" else int, words), dtype.newbyteorder("="), len(words))


def chunks(path: Path, data: PolyData, options: ReadOptions, first: int = 0) -> Iterator[Tractogram]:
    """The lines as streamlines in RAS+ mm, numbered from ``first``."""
    _check(path, data)
    is_lps = _space(path, data.space, options.vtk_space) == "LPS"
    for span in spans(data.offsets, options.chunk_points):
        offsets = data.offsets[span.start : span.stop + 1] - data.offsets[span.start]
        rows = _rows(path, data, span)
        cells = slice(data.vertices + span.start, data.vertices + span.stop)
        chunk = make_chunk(
            path,
            _native(data.points[rows]),
            offsets,
            first + span.start,
            grid=options.reference,
            per_point={name: _native(values[rows]) for name, values in data.point_values.items()},
            per_streamline={name: _native(values[cells]) for name, values in data.cell_values.items()},
        )
        if is_lps:
            with np.errstate(invalid="ignore"):
                chunk.points[:] *= _LPS_TO_RAS
        yield chunk


def _check(path: Path, data: PolyData) -> None:
    count = len(data.offsets) - 1
    if len(data.points) and count == 0:
        raise InputError(f"{path}: it holds points but no lines: a surface, or a truncated file. Give streamlines.")
    if count < 0 or data.offsets[0] != 0 or (data.offsets[1:] < data.offsets[:-1]).any():
        raise damaged(path, "the offsets of its lines do not rise from 0")
    if data.ids.dtype.kind not in "iu" or data.offsets[-1] + data.sized * count != len(data.ids):
        raise damaged(path, "its lines do not match their count of points")
    if any(len(values) != len(data.points) for values in data.point_values.values()):
        raise damaged(path, "its point values do not match its points")
    if any(len(values) < data.vertices + count for values in data.cell_values.values()):
        raise damaged(path, "its cell values do not match its lines")


def _space(path: Path, stated: str | None, given: str | None) -> str:
    if stated and given and stated != given:
        note(f"{path.name}: its header says {stated}, which overrules --vtk-space {given.lower()}.")
    elif not stated and not given:
        note(
            f"{path.name}: it names no space, so RAS was assumed. "
            "If it is in LPS, as files from ITK, MITK and older DIPY are, give --vtk-space lps."
        )
    return stated or given or "RAS"


def _rows(path: Path, data: PolyData, span: slice) -> np.ndarray | slice:
    starts = data.offsets[span.start : span.stop + 1] + data.sized * np.arange(span.start, span.stop + 1)
    ids = data.ids[starts[0] : starts[-1]].astype(np.int64)
    if data.sized:
        ids = np.delete(ids, starts[:-1] - starts[0])
    if not len(ids):
        return ids
    if ids.min() < 0 or ids.max() >= len(data.points):
        raise damaged(path, "its lines name points that it does not hold")
    return slice(ids[0], ids[-1] + 1) if (np.diff(ids) == 1).all() else ids


def _native(array: np.ndarray) -> np.ndarray:
    """A copy of our own, which outlives the mapped file."""
    return array.astype(array.dtype.newbyteorder("="))
