"""The mark of a folder whose files are being exchanged, which only a kill leaves behind."""

from collections.abc import Iterable
from pathlib import Path

from bayesfiber.core.errors import InputError
from bayesfiber.io.output.atomic import atomic_file

MARK = "UNFINISHED.txt"
_HEADING = "bayesfiber was stopped while it replaced the files below, so they are no result. Run the command again."
# As in demo/segment/bundles/a.trx.
_DEEPEST = 3


def mark_unfinished(folder: Path, names: Iterable[str]) -> None:
    """Say that these files of a folder are ours, and are no result."""
    with atomic_file(folder / MARK, force=True) as temporary:
        temporary.write_text("\n".join([_HEADING, *sorted(names), ""]), encoding="utf-8")


def unfinished_files(folder: Path) -> list[str]:
    """The files that a folder's mark lists; none if it has no mark."""
    try:
        heading, *names = (folder / MARK).read_text(encoding="utf-8").splitlines()
    except (OSError, ValueError):
        return []
    return names if heading == _HEADING else []


def check_finished(path: Path) -> None:
    """Refuse to read a file of an unfinished result, or a folder of such files."""
    try:
        real = path.resolve()
    except (OSError, RuntimeError, ValueError):
        return  # The reader will say what is wrong with the path.
    for folder in (real, *real.parents[:_DEEPEST]):
        if any((folder / name).is_relative_to(real) for name in unfinished_files(folder)):
            raise InputError(f"{path}: the run that wrote it did not finish (see {folder / MARK}). Run it again.")
