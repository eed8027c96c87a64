"""Write a file so that it is whole or absent."""

import errno
import os
import platform
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import locket

from bayesfiber.core.errors import InputError

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

_PARTIAL = ".bayesfiber-partial-"
# On some cluster file systems a lock is seen only by the computer that took it, so each clears only its own.
_PARTIAL_HERE = f"{_PARTIAL}{zlib.crc32(os.fsencode(platform.node())):08x}-"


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
    """A hidden folder on the same disk as ``path``, so that a rename out of it is one step.

    Those that killed runs left there are removed. A full disk is reported as an error of ``path``.
    """
    try:
        with ExitStack() as stack:
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                nested = any(part.startswith(_PARTIAL) for part in path.parts)
                parent = path.parent if nested else stack.enter_context(_locked_folder(path.parent))
                scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix=_PARTIAL, dir=parent))
            except OSError as error:
                if error.errno in NO_ROOM:
                    raise
                raise InputError(f"{path}: cannot write there ({error.strerror}). Choose another place.") from error
            yield Path(scratch)
    except OSError as error:
        if error.errno in NO_ROOM:
            raise OSError(error.errno, os.strerror(error.errno), str(path)) from error
        raise


def flush_to_disk(path: Path) -> None:
    """Make a full disk or a power cut strike before the rename, not after it."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


@contextmanager
def _locked_folder(parent: Path) -> Iterator[Path]:
    """The system frees a dead process's lock, which tells a leftover from the folder of a run that is still going."""
    for other in parent.glob(f"{_PARTIAL_HERE}*"):
        if _is_abandoned(other):
            shutil.rmtree(other, ignore_errors=True)
    with ExitStack() as stack:
        temporary = tempfile.TemporaryDirectory(prefix=_PARTIAL_HERE, dir=parent, ignore_cleanup_errors=True)
        folder = Path(stack.enter_context(temporary))
        # Where the file system has no locks, the folder stays unmarked, and no other run removes it.
        with suppress(OSError):
            stack.enter_context(locket.lock_file(str(folder / "lock")))
            (folder / "locked").touch()
        yield folder


def _is_abandoned(folder: Path) -> bool:
    with suppress(OSError, locket.LockError):
        if (folder / "locked").exists():
            with locket.lock_file(str(folder / "lock"), timeout=0, retry_period=0):
                return True
    return False
