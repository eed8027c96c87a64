"""The compressed tractogram file. docs/compression.md gives its layout."""

import hashlib
import json
import math
import struct
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from bayesfiber.compression.integer_coding import Cursor, deflated, number, pack_integers, pack_runs, unpack_runs
from bayesfiber.core.errors import InputError
from bayesfiber.io.sources import damaged, reading

MAGIC, FORMAT_VERSION = b"\x89BFZ\r\n\x1a\n", 1
BLOCK_STREAMLINES = 8192
FIELDS = ("group", "flipped", "turn_x", "turn_y", "turn_z", "size", "level", "rows", "skipped")
_MOST_VALUES, _MOST_BYTES, _DIGEST_BYTES = 2**24, 2**28, 32


@dataclass(frozen=True, eq=False)
class CodecHeader:
    """``settings`` is plain JSON; ``arrays`` are the basis, as flat whole numbers."""

    settings: Mapping[str, Any]
    arrays: tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Block:
    """Up to ``BLOCK_STREAMLINES`` streamlines: one of each of ``FIELDS`` for each, and all their ``values``.

    ``last_count`` is the number that the source held up to here. ``groups`` hold positions in the block.
    """

    fields: Mapping[str, np.ndarray]
    values: np.ndarray
    last_count: int
    per_streamline: Mapping[str, np.ndarray]
    groups: Mapping[str, np.ndarray]


def pack_block(block: Block) -> bytes:
    """A block as bytes; this is the slow part of writing, and may run on any thread."""
    arrays = {name: np.asarray(values, values.dtype.newbyteorder("<")) for name, values in block.per_streamline.items()}
    groups = {name: np.diff(members, prepend=0) for name, members in block.groups.items() if len(members)}
    layout = {"values": {name: [array.dtype.str, array.shape[1:]] for name, array in arrays.items()}}
    parts = [number(block.last_count), *(pack_integers(block.fields[name]) for name in FIELDS)]
    parts += [pack_runs(block.values, *_runs(block.fields)), _pack_json(layout | {"groups": list(groups)})]
    parts += [deflated(array.tobytes()) for array in arrays.values()]
    return b"".join([*parts, *map(pack_integers, groups.values())])


def unpack_block(data: bytes) -> Block:
    """Undo `pack_block`. Call it inside `decoding`."""
    cursor = Cursor(data)
    last_count = cursor.number()
    fields = {name: cursor.integers(BLOCK_STREAMLINES) for name in FIELDS}
    count = len(fields["rows"])
    if any(len(field) != count for field in fields.values()) or fields["rows"].min(initial=0) < 0:
        raise ValueError("fields that disagree")
    if 3 * fields["rows"].sum() > _MOST_VALUES or fields["level"].min(initial=0) < 0:
        raise ValueError("an impossible block")
    values, layout = unpack_runs(cursor, *_runs(fields)), json.loads(cursor.inflated(_MOST_BYTES))
    per_streamline = {}
    for name, (kind, shape) in layout["values"].items():
        dtype = np.dtype(kind)
        if dtype.kind not in "biuf":
            raise ValueError("values that are not numbers")
        stored = cursor.inflated(min(count * math.prod(shape) * dtype.itemsize, _MOST_BYTES))
        per_streamline[name] = np.frombuffer(stored, dtype).reshape(count, *shape)
    groups = {name: np.cumsum(cursor.integers(count)) for name in layout["groups"]}
    return Block(fields, values, last_count, per_streamline, groups)


def write_compressed(file: IO[bytes], header: CodecHeader, blocks: Iterable[bytes]) -> int:
    """Write the header, packed blocks and checksum; give the header's size in bytes."""
    digest = hashlib.sha256()

    def put(data: bytes) -> None:
        digest.update(data)
        file.write(data)

    first = b"".join([_pack_json(header.settings), *map(pack_integers, header.arrays)])
    put(MAGIC + struct.pack("<HI", FORMAT_VERSION, len(first)) + first)
    for block in blocks:
        put(struct.pack("<I", len(block)) + block)
    put(struct.pack("<I", 0))
    file.write(digest.digest())
    return len(first)


@contextmanager
def open_compressed(path: Path) -> Iterator[tuple[CodecHeader, Iterator[bytes]]]:
    """Check the whole file against its checksum; then yield its header and its packed blocks."""
    with reading(path):
        file = path.open("rb")
    with file:
        with reading(path):
            _verify(path, file)
        frames = _frames(path, file)
        with decoding(path):
            cursor = Cursor(next(frames, b""))
            settings = json.loads(cursor.inflated(_MOST_BYTES))
            header = CodecHeader(settings, (cursor.integers(_MOST_VALUES), cursor.integers(_MOST_VALUES)))
        yield header, frames


@contextmanager
def decoding(path: Path) -> Iterator[None]:
    """Refuse a file that has a right checksum but contradicts itself."""
    try:
        yield
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, zlib.error) as error:
        raise damaged(path, f"it cannot be decoded ({error})") from error


def _runs(fields: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Each streamline's count of numbers, and about 4 mm in its units: the size that its first ones will have."""
    return 3 * fields["rows"], 1 << (np.maximum(48 - fields["level"], 0) >> 2)


def _pack_json(value: Mapping[str, Any]) -> bytes:
    return deflated(json.dumps(value, separators=(",", ":")).encode())


def _verify(path: Path, file: IO[bytes]) -> None:
    start = file.read(len(MAGIC) + 2)
    if len(start) < len(MAGIC) + 2 or not start.startswith(MAGIC):
        raise InputError(
            f"{path}: it is damaged, or not a file that compress wrote. Give one that is, or copy it again."
        )
    digest, left = hashlib.sha256(start), path.stat().st_size - len(start) - _DIGEST_BYTES
    while left > 0 and (data := file.read(min(left, 2**22))):
        digest.update(data)
        left -= len(data)
    if file.read() != digest.digest():
        raise damaged(path, "its checksum does not match its content")
    if (version := int.from_bytes(start[-2:], "little")) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this bayesfiber reads up to {FORMAT_VERSION}. Upgrade it."
        )
    file.seek(len(start))


def _frames(path: Path, file: IO[bytes]) -> Iterator[bytes]:
    end = path.stat().st_size - _DIGEST_BYTES
    while size := int.from_bytes(file.read(4), "little"):
        if file.tell() + size + 4 > end:
            raise damaged(path, "a block runs past its end")
        yield file.read(size)
