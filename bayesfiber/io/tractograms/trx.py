"""TRX: a zip archive, or a folder, of flat little-endian arrays named ``name.width.type``, in RAS+ mm."""

import json
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from io import BufferedIOBase, FileIO
from pathlib import Path, PurePosixPath
from typing import IO

import numpy as np

from bayesfiber.core.errors import InputError
from bayesfiber.core.image import Grid
from bayesfiber.core.notes import note
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.io.images.affines import is_usable
from bayesfiber.io.output.file_names import safe_file_names
from bayesfiber.io.sources import check_expansion, damaged, reading
from bayesfiber.io.tractograms.chunks import ReadOptions, as_columns, grid_for, make_chunk, spans

_MAX_HEADER_BYTES = 2**24
_BLOCK_BYTES = 2**18
_TYPES = {"bit": np.dtype(bool), "bool": np.dtype(bool)} | {
    name: np.dtype(name).newbyteorder("<")
    for kind in ("int", "uint", "float")
    for bits in (8, 16, 32, 64)
    if (name := f"{kind}{bits}") != "float8"
}


@dataclass(frozen=True)
class _Member:
    name: PurePosixPath
    size: int
    open: Callable[[], IO[bytes]]


class _Array:
    """One stored array, read from front to back."""

    def __init__(self, path: Path, member: _Member, stack: ExitStack) -> None:
        stem, _, kind = member.name.name.rpartition(".")
        name, _, width = stem.rpartition(".")
        self.name, self.width = (name, int(width)) if name and width.isdecimal() else (stem, 1)
        self.dtype = _TYPES[kind]
        if self.width == 0 or member.size % (self.width * self.dtype.itemsize):
            raise damaged(path, f"{member.name} does not hold a whole number of rows")
        self.rows = member.size // (self.width * self.dtype.itemsize)
        self._path, self._member, self._stack = path, member, stack
        self._stream: IO[bytes] | None = None

    def take(self, rows: int) -> np.ndarray:
        """The next rows, (rows, width)."""
        self._stream = self._stream or self._stack.enter_context(self._member.open())
        data = np.empty(rows * self.width * self.dtype.itemsize, np.uint8)
        # Small blocks are still in the processor's cache when they are checksummed and copied.
        for start in range(0, len(data), _BLOCK_BYTES):
            block = data[start : start + _BLOCK_BYTES]
            stored = self._stream.read(len(block))
            if len(stored) < len(block):
                raise damaged(self._path, f"{self._member.name} is shorter than the archive says")
            block[:] = np.frombuffer(stored, np.uint8)
        return data.view(self.dtype).reshape(rows, self.width)


def read(path: Path, options: ReadOptions) -> Iterator[Tractogram]:
    """The file's streamlines, in chunks. Nothing is unpacked to disk."""
    with reading(path), ExitStack() as stack:
        members = _members(path, stack)
        count, point_count, grid = _read_header(path, members)
        folders: dict[str, dict[str, _Array]] = {".": {}, "dpv": {}, "dps": {}, "groups": {}}
        for member in members:
            folder = str(member.name.parent)
            if folder in folders and member.name.suffix[1:] in _TYPES and member.name.name[0] != ".":
                array = _Array(path, member, stack)
                if folders[folder].setdefault(array.name, array) is not array:
                    raise damaged(path, f"two of its arrays are called {array.name!r}")
            elif folder.startswith("dpg"):
                note(f"{path.name}: its per-group values (dpg) are not used.")
        offsets = _read_offsets(path, folders["."], count, point_count)
        for folder, rows in ("dpv", point_count), ("dps", count):
            for name, array in folders[folder].items():
                if array.rows != rows:
                    raise damaged(path, f"{folder}/{name} has {array.rows:,} rows, not {rows:,}")
        groups = {name: _read_group(path, array, count) for name, array in folders["groups"].items()}
        for span in spans(offsets, options.chunk_points):
            local = offsets[span.start : span.stop + 1] - offsets[span.start]
            rows = int(local[-1])
            yield make_chunk(
                path,
                folders["."]["positions"].take(rows) if rows else np.empty((0, 3)),
                local,
                span.start,
                grid=grid or options.reference,
                per_point={name: array.take(rows) for name, array in folders["dpv"].items()},
                per_streamline={name: array.take(len(local) - 1) for name, array in folders["dps"].items()},
                groups={
                    name: group[slice(*np.searchsorted(group, [span.start, span.stop]))]
                    for name, group in groups.items()
                },
            )


def write(tracts: Tractogram, file: BufferedIOBase) -> None:
    """Write points, values and groups, uncompressed so that other programs can map them."""
    groups = {name: np.flatnonzero(np.isin(tracts.index, group)) for name, group in tracts.groups.items()}
    folders = {
        "": {"positions": tracts.points, "offsets": tracts.offsets.astype(np.uint64)},
        "dpv/": tracts.per_point,
        "dps/": tracts.per_streamline,
        "groups/": {name: group.astype(np.uint32) for name, group in groups.items() if len(group)},
    }
    with zipfile.ZipFile(file, "w") as archive:
        write_header(archive, grid_for(tracts), len(tracts), len(tracts.points))
        for folder, arrays in folders.items() if len(tracts) else ():
            for name, array in zip(safe_file_names(arrays), as_columns(arrays).values(), strict=True):
                width = f".{array.shape[1]}" if array.shape[1] > 1 else ""
                kind = "bit" if array.dtype == bool else array.dtype.name
                entry = zipfile.ZipInfo(f"{folder}{name}{width}.{kind}")
                entry.file_size = array.nbytes
                with archive.open(entry, "w") as member:
                    member.write(np.ascontiguousarray(array, _TYPES[kind]).reshape(-1).view(np.uint8).data)


def write_header(archive: zipfile.ZipFile, grid: Grid, streamlines: int, points: int) -> None:
    """Add ``header.json``."""
    header = {
        "DIMENSIONS": [int(size) for size in grid.shape],
        "VOXEL_TO_RASMM": grid.affine.tolist(),
        "NB_VERTICES": points,
        "NB_STREAMLINES": streamlines,
    }
    # A bare ZipInfo has a fixed date, so equal tractograms give equal files.
    archive.writestr(zipfile.ZipInfo("header.json"), json.dumps(header))


def _members(path: Path, stack: ExitStack) -> list[_Member]:
    if path.is_dir():
        files = sorted(file for file in path.rglob("*") if file.is_file())
        return [
            _Member(PurePosixPath(*file.relative_to(path).parts), file.stat().st_size, partial(FileIO, file))
            for file in files
        ]
    try:
        archive = stack.enter_context(zipfile.ZipFile(path))
    except (NotImplementedError, ValueError) as error:
        raise damaged(path, f"it cannot be unpacked ({error})") from error
    entries = [entry for entry in archive.infolist() if not entry.filename.endswith("/")]
    check_expansion(path, sum(entry.file_size for entry in entries), path.stat().st_size)

    def open_entry(entry: zipfile.ZipInfo) -> IO[bytes]:
        try:
            if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise NotImplementedError("TRX allows no such compression")
            return archive.open(entry)
        except (RuntimeError, ValueError) as error:
            raise damaged(path, f"{entry.filename} cannot be unpacked ({error})") from error

    return [
        _Member(PurePosixPath(entry.filename.replace("\\", "/")), entry.file_size, partial(open_entry, entry))
        for entry in entries
    ]


def _read_header(path: Path, members: list[_Member]) -> tuple[int, int, Grid | None]:
    member = next((member for member in members if str(member.name) == "header.json"), None)
    if member is None:
        raise InputError(f"{path}: it has no header.json, so it is not TRX. Check it, or export it again.")
    with member.open() as stream:
        text = stream.read(_MAX_HEADER_BYTES)
    try:
        header = json.loads(text)
        count, point_count = int(header["NB_STREAMLINES"]), int(header["NB_VERTICES"])
        x, y, z = (int(size) for size in header["DIMENSIONS"])
        affine = np.array(header["VOXEL_TO_RASMM"], float).reshape(4, 4)
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        raise damaged(path, f"its header.json cannot be used ({error!r})") from error
    # Writers with no image at hand name a grid of one voxel.
    placed = min(x, y, z) > 0 and 1 < max(x, y, z) < 2**15 and is_usable(affine)
    return count, point_count, Grid((x, y, z), affine) if placed else None


def _read_offsets(path: Path, arrays: dict[str, _Array], count: int, point_count: int) -> np.ndarray:
    if count == point_count == 0 and not ("positions" in arrays and arrays["positions"].rows):
        return np.zeros(1, np.int64)
    positions, stored = arrays.get("positions"), arrays.get("offsets")
    if not positions or not stored or (positions.width, stored.width) != (3, 1) or stored.dtype.kind == "f":
        raise damaged(path, "its positions or offsets are absent or of the wrong kind")
    if positions.rows != point_count:
        raise damaged(path, f"the header's count is {point_count:,} points, but it holds {positions.rows:,}")
    offsets = stored.take(stored.rows).ravel().astype(np.int64)
    # Early writers left out the closing offset.
    if not len(offsets) or offsets[-1] != point_count:
        offsets = np.append(offsets, point_count)
    if len(offsets) != count + 1:
        raise damaged(path, f"the header's count is {count:,} streamlines, but it holds {len(offsets) - 1:,}")
    if offsets[0] != 0 or (offsets[1:] < offsets[:-1]).any():
        raise damaged(path, "its offsets do not rise from 0 to the number of points")
    return offsets


def _read_group(path: Path, array: _Array, count: int) -> np.ndarray:
    group = np.unique(array.take(array.rows))
    if array.dtype.kind not in "iu" or (len(group) and not 0 <= group[0] <= group[-1] < count):
        raise damaged(path, f"its group {array.name!r} names streamlines that it does not hold")
    return group.astype(np.int64)
