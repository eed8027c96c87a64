"""Write a file so that it is whole or absent."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bayesfiber.core.errors import InputError


@contextmanager
def atomic_file(path: str | Path, force: bool = False) -> Iterator[Path]:
    """Yield a temporary path with the same name, which takes the place of ``path`` on success."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file to write.")
    if path.exists() and not force:
        raise InputError(f"{path} exists. Choose another name, or replace it with --force (force=True).")
    with scratch_beside(path) as scratch:
        temporary = scratch / path.name
        yield temporary
        flush_to_disk(temporary)
        temporary.replace(path)


@contextmanager
def scratch_beside(path: Path) -> Iterator[Path]:
    """A hidden folder on the same disk as ``path``, so that a rename out of it is one step."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(prefix=".bayesfiber-partial-", dir=path.parent)
    except OSError as error:
        raise InputError(f"{path}: cannot write there ({error.strerror}). Choose another place.") from error
    with scratch as folder:
        yield Path(folder)


def flush_to_disk(path: Path) -> None:
    """Make a full disk or a power cut strike before the rename, not after it."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())
