"""Write a folder of results. The folder itself, its permissions and the user's files in it are left alone."""

import errno
import os
import shutil
import sys
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bayesfiber.core.errors import InputError
from bayesfiber.io.output.atomic import PARTIAL, atomic_file, flush_to_disk, scratch_beside, take_permissions
from bayesfiber.io.output.earlier import SUMMARY, TABLE_SUFFIXES, Earlier, keep_copy
from bayesfiber.io.output.unfinished import MARK, mark_unfinished, unfinished_files
from bayesfiber.io.sources import IMAGE_SUFFIXES, TRACTOGRAM_SUFFIXES, suffix_of

_DATA_SUFFIXES = (*TABLE_SUFFIXES, *IMAGE_SUFFIXES, *TRACTOGRAM_SUFFIXES, ".nc")
_IN_EVERY_RESULT = (SUMMARY, "report.html")


@contextmanager
def output_folder(out: Path, force: bool) -> Iterator[Path]:
    """Yield an empty folder, whose files go to ``out`` on success.

    Under ``force`` the files of an earlier result go, and any others in ``out`` stay.
    """
    out = out.resolve()
    _check_usable(out, force)
    # Inside a folder that exists, since it may be a mount point, or all that the user may write to.
    with scratch_beside(out / SUMMARY if out.exists() else out, out) as scratch:
        fresh = scratch / "new"
        fresh.mkdir()
        yield fresh
        if out.exists():
            with _alone_in(out):
                _check_usable(out, force)
                replace_files(fresh, out)
        else:
            for name in files_under(fresh):
                flush_to_disk(fresh / name)
            fresh.rename(out)


def replace_files(fresh: Path, out: Path, left_alone: Collection[str] = (), earlier: Earlier | None = None) -> None:
    """Exchange the earlier result in ``out`` for the files in ``fresh``, whose parent is a scratch folder.

    An error or an interrupt puts the earlier files back. A kill leaves the folder marked as unfinished.
    """
    earlier = earlier or Earlier.of(out)
    new = [name for name in files_under(fresh) if name not in left_alone]
    old = [name for name in earlier.names if name not in left_alone and _is_file(out / name)]
    for name in new:
        _check_free(out, name, earlier)
        flush_to_disk(fresh / name)
        take_permissions(fresh / name, out / name, out / SUMMARY)
    for name in set(earlier.edited()) - set(left_alone):
        keep_copy(out / name, fresh / name)
    # The summary leaves first and arrives last, so that it never lists a file that is not its own.
    moves = [(out / name, fresh.with_name("old") / name) for name in sorted(old, key=SUMMARY.__ne__)]
    moves += [(fresh / name, out / name) for name in sorted(new, key=SUMMARY.__eq__)]
    was_marked, begun = bool(unfinished_files(out)), []
    try:
        mark_unfinished(out, {*earlier.names, *new} - set(left_alone))
        for move in moves:
            begun.append(move)
            _move(*move)
    except BaseException:
        for source, target in reversed(begun):
            if not os.path.lexists(source):
                _move(target, source)
        if not was_marked:
            (out / MARK).unlink(missing_ok=True)
        raise
    (out / MARK).unlink()
    for folder in sorted({parent for name in old for parent in Path(name).parents[:-1]}, reverse=True):
        with suppress(OSError):
            (out / folder).rmdir()


def files_under(folder: Path) -> list[str]:
    """Every file and link below a folder, by its relative path; not those of a run in progress."""
    found = (path.relative_to(folder) for path in folder.rglob("*") if _is_file(path))
    return sorted(path.as_posix() for path in found if not any(part.startswith(PARTIAL) for part in path.parts))


def check_inputs_survive(inputs: Iterable[Path], out: Path) -> None:
    """Refuse to replace a result that is itself an input of this run."""
    earlier = {out.resolve() / name for name in Earlier.of(out).names}
    for path in inputs if earlier else ():
        if earlier & {path.resolve(), *(file.resolve() for file in path.rglob("*"))}:
            raise InputError(f"{path} is an input, and writing to {out} would replace it. Choose another --out.")


def data_file_in(folder: Path) -> Path | None:
    """A table, image or tractogram in a folder. Logs, notes and hidden files are none, and never in a run's way."""
    for parent, folders, files in os.walk(folder):
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        for name in sorted(files):
            if not name.startswith(".") and suffix_of(Path(name)) in _DATA_SUFFIXES:
                return Path(parent, name)
    return None


def _check_usable(out: Path, force: bool) -> None:
    if not out.exists():
        return
    if not out.is_dir():
        raise InputError(f"{out} is a file. Give a folder as --out.")
    earlier = Earlier.of(out)
    if earlier.whole and not force:
        raise InputError(f"{out} holds an earlier result. Choose another --out, or replace it with --force.")
    for name in (*_IN_EVERY_RESULT, *[MARK] * (not unfinished_files(out))):
        _check_free(out, name, earlier)
    # The names that a command will write are known only after its work, so a clash is better ruled out now.
    if not earlier.names and not force and (file := data_file_in(out)):
        raise InputError(
            f"{out} holds files that are not a bayesfiber result, such as {file.relative_to(out)}. "
            "Choose another --out, or write beside them with --force."
        )


def _check_free(out: Path, name: str, earlier: Earlier) -> None:
    for part in (Path(name), *Path(name).parents[:-1]):
        path = out / part
        usable = path.is_dir() if part != Path(name) else name in earlier.names and _is_file(path)
        if os.path.lexists(path) and not usable:
            raise InputError(
                f"{path} is not a bayesfiber result, so it is not ours to replace. Move it, or choose another --out."
            )


def _is_file(path: Path) -> bool:
    return path.is_symlink() or (path.exists() and not path.is_dir())


def _move(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        source.rename(target)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        # A subfolder may be a link to another disk.
        with atomic_file(target) as temporary:
            shutil.copy2(source, temporary)
        source.unlink()


@contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    """Make two runs that end together take turns, where the file system can lock a folder."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):
            fcntl.flock(handle, fcntl.LOCK_EX)
        yield
    finally:
        os.close(handle)
