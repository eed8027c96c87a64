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

PARTIAL = ".bayesfiber-partial-"
_ACCESS_LIST = "system.posix_acl_access"
# On some cluster file systems a lock is seen only by the computer that took it, so each clears only its own.
_PARTIAL_HERE = f"{PARTIAL}{zlib.crc32(os.fsencode(platform.node())):08x}-"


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
        # A file of a result in progress is flushed with the rest, at the end.
        if not _in_scratch(path):
            flush_to_disk(temporary)
        take_permissions(temporary, path)
        temporary.replace(path)


@contextmanager
def scratch_beside(path: Path, named: Path | None = None) -> Iterator[Path]:
    """A hidden folder on the same disk as ``path``, so that a rename out of it is one step.

    Those that killed runs left there are removed. A full disk is reported as an error of ``named``, or ``path``.
    """
    try:
        with ExitStack() as stack:
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                parent = path.parent if _in_scratch(path) else stack.enter_context(_locked_folder(path.parent))
                scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix=PARTIAL, dir=parent))
            except OSError as error:
                if error.errno in NO_ROOM:
                    raise
                raise InputError(
                    f"{named or path}: cannot write there ({error.strerror}). Choose another place."
                ) from error
            yield Path(scratch)
    except OSError as error:
        if error.errno in NO_ROOM:
            raise OSError(error.errno, os.strerror(error.errno), str(named or path)) from error
        raise


def flush_to_disk(path: Path) -> None:
    """Make a full disk or a power cut strike before the rename, not after it."""
    with path.open("rb+" if os.name == "nt" else "rb") as file:
        os.fsync(file.fileno())


def take_permissions(new: Path, old: Path, sibling: Path | None = None) -> None:
    """Give a file the mode, owner and access list of the one that it replaces.

    Where it replaces none, it gets the owner of ``sibling``, and is no more open than that.
    """
    model = old if old.exists() or sibling is None else sibling
    if not model.is_file() or os.name == "nt":
        return
    theirs, ours = model.stat(), new.stat()
    mode = theirs.st_mode & (0o777 if model == old else ours.st_mode & 0o777)
    # Only root may give a file away, and others only to their own groups. Some disks keep none of this.
    for owner in ((-1, theirs.st_gid), (theirs.st_uid, -1)):
        with suppress(OSError):
            os.chown(new, *owner)
    if new.stat().st_gid != theirs.st_gid:
        # Another group must not inherit the rights of the one that was meant.
        mode &= ~0o070 | (mode << 3)
    with suppress(OSError, AttributeError):
        os.setxattr(new, _ACCESS_LIST, os.getxattr(model, _ACCESS_LIST))
    with suppress(OSError):
        new.chmod(mode)


def _in_scratch(path: Path) -> bool:
    return any(part.startswith(PARTIAL) for part in path.parts)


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
