"""What an earlier run wrote in a folder, and which of its tables the user has edited since."""

import filecmp
import hashlib
import itertools
import json
import shutil
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from bayesfiber.io.output.unfinished import unfinished_files

SUMMARY = "summary.json"
TABLE_SUFFIXES = (".csv", ".tsv")


@dataclass(frozen=True)
class Earlier:
    """``names`` are the files that a run may replace. ``whole`` says that they form a result."""

    folder: Path
    names: frozenset[str] = frozenset()
    whole: bool = False
    checksums: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, folder: Path) -> "Earlier":
        """From the mark of an unfinished run, or else from a ``summary.json`` that is plainly ours."""
        if names := unfinished_files(folder):
            return cls(folder, frozenset(filter(_stays_inside, names)))
        try:
            summary = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
            if "bayesfiber" in summary["versions"] and "command" in summary:
                listed = frozenset([SUMMARY, *filter(_stays_inside, summary["outputs"])])
                return cls(folder, listed, True, dict(summary.get("checksums", {})))
        except (OSError, ValueError, LookupError, TypeError, RecursionError):
            pass
        return cls(folder)

    def edited(self) -> list[str]:
        """The tables that are no longer as they were written."""
        tables = (name for name in sorted(self.names) if self.whole and name.endswith(TABLE_SUFFIXES))
        return [name for name in tables if (self.folder / name).is_file() and self._differs(name)]

    def _differs(self, name: str) -> bool:
        path = self.folder / name
        if name in self.checksums:
            return path.stat().st_size > 0 and sha256_of(path) != self.checksums[name]
        # The first release kept no checksums, but it wrote the summary last.
        return path.stat().st_mtime_ns > (self.folder / SUMMARY).stat().st_mtime_ns


def keep_copy(path: Path, successor: Path | None = None) -> None:
    """Copy an edited table to a name that no command reads, unless the file that replaces it is the same."""
    if successor and successor.is_file() and filecmp.cmp(path, successor, shallow=False):
        return
    for number in itertools.count(1):
        copy = path.with_name(f"{path.name}.edited-{number}")
        if not copy.exists():
            # Closed until it has the table's own permissions.
            copy.touch(0o600)
            shutil.copy2(path, copy)
        if filecmp.cmp(path, copy, shallow=False):
            return


def sha256_of(path: Path) -> str:
    """A file's checksum, in hexadecimal."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _stays_inside(name: str) -> bool:
    path = PurePosixPath(name)
    return bool(path.parts) and not path.is_absolute() and ".." not in path.parts
