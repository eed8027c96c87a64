"""Write a folder of results so that it is the old one or the new one, never a mix."""

import ctypes
import json
import os
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from bayesfiber.core.errors import InputError
from bayesfiber.io.output.atomic import flush_to_disk, scratch_beside

SUMMARY = "summary.json"


@contextmanager
def output_folder(out: Path, force: bool) -> Iterator[Path]:
    """Yield an empty folder, which becomes ``out`` on success.

    Under ``force`` the files of an earlier result go, and any others in ``out`` stay.
    """
    out = out.resolve()
    _check_replaceable(out, force)
    with scratch_beside(out) as scratch:
        fresh = scratch / "new"
        fresh.mkdir()
        yield fresh
        for name in files_under(fresh):
            flush_to_disk(fresh / name)
        if out.exists():
            _check_replaceable(out, force)
            _carry_over(out, fresh)
            _swap(fresh, out)
        else:
            fresh.rename(out)


def files_under(folder: Path) -> list[str]:
    """Every file and link below a folder, by its relative path."""
    found = (path for path in folder.rglob("*") if path.is_symlink() or not path.is_dir())
    return sorted(path.relative_to(folder).as_posix() for path in found)


def check_inputs_survive(inputs: Iterable[Path], out: Path) -> None:
    """Refuse to replace a result that is itself an input of this run."""
    earlier = {out.resolve() / name for name in _earlier_outputs(out)}
    for path in inputs:
        if earlier & {path.resolve(), *(file.resolve() for file in path.rglob("*"))}:
            raise InputError(f"{path} is an input, and writing to {out} would replace it. Choose another --out.")


def _earlier_outputs(out: Path) -> set[str]:
    try:
        return {SUMMARY, *json.loads((out / SUMMARY).read_text(encoding="utf-8"))["outputs"]}
    except (OSError, ValueError, KeyError, TypeError):
        return set()


def _check_replaceable(out: Path, force: bool) -> None:
    if not out.exists():
        return
    if not out.is_dir():
        raise InputError(f"{out} is a file. Give a folder as --out.")
    if Path.cwd().is_relative_to(out):
        raise InputError(f"{out} holds the working directory. Give the results a folder of their own as --out.")
    if not any(out.iterdir()):
        return
    if not _earlier_outputs(out):
        raise InputError(f"{out} holds files that are not a bayesfiber result. Give a new or empty folder as --out.")
    if not force:
        raise InputError(f"{out} holds an earlier result. Choose another --out, or replace it with --force.")


def _carry_over(old: Path, fresh: Path) -> None:
    for name in sorted(set(files_under(old)) - _earlier_outputs(old)):
        if (fresh / name).exists():
            raise InputError(f"{old / name} is not ours to replace. Move it, or choose another --out.")
        (fresh / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(old / name, fresh / name, follow_symlinks=False)


def _swap(fresh: Path, out: Path) -> None:
    if sys.platform == "linux":
        # Linux can exchange two folders in one step; Python has no name for that call.
        exchange = getattr(ctypes.CDLL(None), "renameat2", None)
        at_cwd, exchange_flag = -100, 2
        if exchange and exchange(at_cwd, os.fsencode(fresh), at_cwd, os.fsencode(out), exchange_flag) == 0:
            return
    # Not into the scratch folder: after a kill between these renames, the next run would clear the user's own files.
    aside = out.rename(out.with_name(f"{out.name}.replaced-{os.getpid()}"))
    try:
        fresh.rename(out)
    except BaseException:
        if not out.exists():
            aside.rename(out)
        raise
    aside.rename(fresh)
