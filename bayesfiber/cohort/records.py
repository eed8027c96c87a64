"""Remember what a step was run on, so that a rerun repeats only what changed."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from bayesfiber.io.output.atomic import atomic_file
from bayesfiber.io.output.earlier import TABLE_SUFFIXES, Earlier, keep_copy, sha256_of
from bayesfiber.io.output.folder import files_under
from bayesfiber.io.output.unfinished import mark_unfinished
from bayesfiber.io.sources import reading
from bayesfiber.tracking.reading import split_region

FORMAT = 1


class StepRecord:
    """The hidden file beside a step's folder. One that is absent, damaged or of another format means: run again.

    Inputs count by name and content. A file whose size and times are as recorded is not read again.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, self._path = folder, folder.with_name(f".{folder.name}.json")
        self._fingerprint = ""
        self._inputs: dict[str, list] = {}
        self._outputs: dict[str, int] = {}
        self._seen: dict[str, list] = {}
        with suppress(OSError, ValueError, LookupError, TypeError):
            stored = json.loads(self._path.read_text(encoding="utf-8"))
            if stored["format"] == FORMAT:
                self._inputs, self._outputs = dict(stored["inputs"]), dict(stored["outputs"])
                self._fingerprint = stored["fingerprint"]

    def fingerprint(self, arguments: Mapping[str, Any], read: bool = True) -> str:
        """A digest of settings and inputs. Without ``read``, a file that was touched counts as changed."""

        def described(value: Path) -> list:
            path, labels = split_region(value)
            files = [path / name for name in files_under(path)] if path.is_dir() else [path]
            return [labels, *([file.name, self._digest(file, read)] for file in files)]

        return hashlib.sha256(json.dumps(arguments, sort_keys=True, default=described).encode()).hexdigest()

    def has_result(self) -> bool:
        """Whether a finished result is there, whole."""
        files = {self._folder / name: size for name, size in self._outputs.items()}
        return bool(files) and all(file.is_file() and file.stat().st_size == size for file, size in files.items())

    def is_current(self, fingerprint: str) -> bool:
        """Whether the result is there, and came from these settings and inputs."""
        return fingerprint == self._fingerprint and self.has_result()

    def forget(self) -> None:
        """Call before the folder changes, so that a kill cannot leave an old record beside a new result."""
        if self._outputs and self._folder.is_dir() and not Earlier.of(self._folder).names:
            # The summary is gone, so only this record shows which files are ours to replace.
            own = [name for name in self._outputs if not name.startswith("../")]
            for file, size in ((self._folder / name, self._outputs[name]) for name in own):
                if file.name.endswith(TABLE_SUFFIXES) and file.is_file() and file.stat().st_size != size:
                    keep_copy(file)
            mark_unfinished(self._folder, own)
        self._path.unlink(missing_ok=True)

    def save(self, fingerprint: str, beside: Iterable[Path] | None = None) -> None:
        """Record a new result with its files ``beside`` the folder; or, without them, only the inputs' new times."""
        if beside is not None:
            made = json.loads((self._folder / "summary.json").read_text(encoding="utf-8"))["outputs"]
            depth = {file: len(self._folder.parts) - len(file.parent.parts) for file in beside}
            names = ["summary.json", *made, *("../" * up + file.name for file, up in depth.items())]
            self._outputs = {name: (self._folder / name).stat().st_size for name in names}
        record = {"format": FORMAT, "fingerprint": fingerprint, "inputs": self._seen, "outputs": self._outputs}
        with atomic_file(self._path, force=True) as temporary:
            temporary.write_text(json.dumps(record), encoding="utf-8")

    def _digest(self, file: Path, read: bool) -> str:
        with reading(file):
            status = file.stat()
            # A copy can keep the modification time, but not the time of the last change.
            stamp = [status.st_size, status.st_mtime_ns, status.st_ctime_ns]
            known = self._seen.get(str(file)) or self._inputs.get(str(file))
            if not isinstance(known, list) or known[:-1] != stamp:
                if not read:
                    return ""
                known = [*stamp, sha256_of(file)]
        self._seen[str(file)] = known
        return known[-1]
