"""The folder that ``cohort`` writes: a BIDS derivative that several runs add to."""

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import bayesfiber
from bayesfiber.core.errors import InputError
from bayesfiber.io.output.atomic import PARTIAL, atomic_file
from bayesfiber.io.output.earlier import SUMMARY
from bayesfiber.io.output.folder import data_file_in

DESCRIPTION = "dataset_description.json"
_NOT_BIDS = ("group/", "report.html", SUMMARY, "**/dwi/*/", "figures/", "*_tractography.*", "*_dwimap.nii.gz")


def check_derivative(out: Path) -> None:
    """Refuse a folder that holds results or data, unless they are an earlier run of ``cohort``."""
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Give a folder as --out.")
    clash = any((out / name).exists() for name in (DESCRIPTION, SUMMARY, "report.html"))
    if out.exists() and not is_derivative(out) and (clash or data_file_in(out)):
        raise InputError(f"{out} holds files that are not a result of cohort. Give a new or empty folder as --out.")


def is_derivative(out: Path) -> bool:
    """Whether ``cohort`` made this folder."""
    try:
        return json.loads((out / DESCRIPTION).read_text(encoding="utf-8"))["GeneratedBy"][0]["Name"] == "bayesfiber"
    except (OSError, ValueError, LookupError, TypeError):
        return False


@contextmanager
def open_derivative(out: Path) -> Iterator[None]:
    """Make the folder or take up an earlier one, and keep other runs out of it."""
    check_derivative(out)
    if not is_derivative(out):
        description = {"Name": "bayesfiber", "BIDSVersion": "1.10.0", "DatasetType": "derivative"}
        made_by = {"GeneratedBy": [{"Name": "bayesfiber", "Version": bayesfiber.__version__}]}
        _write_text(out / DESCRIPTION, json.dumps(description | made_by, indent=2))
    if not (out / ".bidsignore").exists():
        _write_text(out / ".bidsignore", "\n".join(_NOT_BIDS))
    with held(out, wait=False):
        yield


@contextmanager
def held(folder: Path, wait: bool) -> Iterator[None]:
    """Be the only writer of a folder, and clear what a killed one left. The system frees a dead process's lock."""
    import locket

    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        try:
            stack.enter_context(locket.lock_file(str(folder / ".lock"), timeout=None if wait else 0))
        except locket.LockError:
            raise InputError(f"{folder}: another run is writing there. Let it end, or choose another --out.") from None
        except OSError:
            pass  # Some cluster file systems have no locks; then a partial folder may be a live one.
        else:
            for partial in folder.glob(f"{PARTIAL}*"):
                shutil.rmtree(partial, ignore_errors=True)
        yield


def link_or_copy(source: Path, target: Path) -> None:
    """Give a file a second name, without a second copy where the file system allows."""
    with atomic_file(target, force=True) as temporary:
        try:
            os.link(source, temporary)
        except OSError:
            shutil.copyfile(source, temporary)


def _write_text(path: Path, text: str) -> None:
    with atomic_file(path, force=True) as temporary:
        temporary.write_text(text + "\n", encoding="utf-8")
