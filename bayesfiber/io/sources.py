"""Open a user's file, plain or gzipped, and put its failures into words."""

import gzip
import io
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from bayesfiber.core.arguments import PathLike
from bayesfiber.core.errors import InputError
from bayesfiber.io.output.unfinished import check_finished

TRACTOGRAM_SUFFIXES = (".trk", ".tck", ".trx", ".vtk", ".vtp")
IMAGE_SUFFIXES = (".nii", ".mgz", ".mgh")

# Streamlines and tables shrink 2 to 30 times; a file made to exhaust memory shrinks about 1,000 times.
MAX_EXPANSION = 200
FREE_EXPANSION_BYTES = 2**27
_BLOCK_BYTES = 2**24


def suffix_of(path: Path) -> str:
    """The suffix in lower case, looking past ``.gz``."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def stem_of(path: Path) -> str:
    """The name without its suffix, and without ``.gz``."""
    return Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem


def damaged(path: Path, cause: str) -> InputError:
    """The error for a file that contradicts itself or its format."""
    return InputError(f"{path}: {cause}. The file is truncated or damaged; copy or export it again.")


def check_expansion(path: Path, expanded_bytes: int, packed_bytes: int) -> None:
    """Refuse an archive that grows far more than real data does."""
    if expanded_bytes > max(FREE_EXPANSION_BYTES, MAX_EXPANSION * packed_bytes):
        raise InputError(
            f"{path}: it expands to over {MAX_EXPANSION} times its size, which real data does not. "
            "If you trust it, unpack it and give the unpacked file."
        )


def check_not_an_input(out: Path, *inputs: PathLike | None) -> None:
    """Refuse to write over an input, even under ``force``."""
    for path in (Path(given) for given in inputs if given is not None):
        if path.exists() and out.exists() and out.samefile(path):
            raise InputError(f"{out} is an input of this command. Choose another --out.")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the ways in which reading a file fails into an InputError."""
    check_finished(path)
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the path.") from None
    except IsADirectoryError:
        raise InputError(f"{path}: this is a folder. Give a file.") from None
    except (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile) as error:
        raise damaged(path, f"it cannot be unpacked ({error})") from error
    except OSError as error:
        raise InputError(f"{path}: it cannot be read ({error.strerror or error}). Check the file.") from error
    except MemoryError:
        raise InputError(f"{path}: it does not fit in memory. Split it, or use more memory.") from None


class Source:
    """The bytes of a file in order. No read allocates much more than the file really holds."""

    def __init__(self, path: Path, file: io.BufferedReader) -> None:
        self.path, self._file = path, file
        self._file_bytes = os.fstat(file.fileno()).st_size
        # Judged by content, because browsers unpack downloads and leave the name.
        self.gzipped = file.peek(2)[:2] == b"\x1f\x8b"
        self._stream = gzip.GzipFile(fileobj=file) if self.gzipped else file
        self.position = 0

    def line(self, limit: int) -> bytes:
        """The next line with its ending, cut at ``limit`` bytes."""
        return self._counted(self._stream.readline(limit))

    def read(self, count: int, after: np.ndarray | None = None) -> np.ndarray:
        """The bytes ``after``, then up to ``count`` more: fewer only at the end. Writable uint8."""
        head = np.empty(0, np.uint8) if after is None else after
        if self.gzipped or not self._file_bytes:
            blocks = [head]
            while count > 0 and (block := self._counted(self._stream.read(min(count, _BLOCK_BYTES)))):
                blocks.append(np.frombuffer(block, np.uint8))
                count -= len(block)
            return np.concatenate(blocks)
        data = np.empty(len(head) + max(min(count, self._file_bytes - self.position), 0), np.uint8)
        data[: len(head)] = head
        filled = self._stream.readinto(data[len(head) :].data)
        self.position += filled
        return data[: len(head) + filled]

    def _counted(self, block: bytes) -> bytes:
        self.position += len(block)
        if self.gzipped:
            check_expansion(self.path, self.position, self._file.tell())
        return block


@contextmanager
def open_source(path: Path) -> Iterator[Source]:
    """Open a file that may be gzipped."""
    with reading(path), path.open("rb") as file:
        yield Source(path, file)


def read_bytes(path: Path, limit: int) -> bytes:
    """The whole content, unpacked; refused past ``limit`` bytes."""
    with open_source(path) as source:
        if path.stat().st_size <= limit and len(data := source.read(limit + 1)) <= limit:
            return data.tobytes()
    raise InputError(
        f"{path}: it is over {limit / 2**20:,.0f} MiB, the limit for this kind of file. "
        "Check that it is the right file, or split it."
    )
