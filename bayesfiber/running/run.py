"""The frame of every command that writes a folder: atomic output, the report and ``summary.json``."""

import json
import math
import platform
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

import bayesfiber
from bayesfiber.core.arguments import PathLike
from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import Ledger, collect_notes, note
from bayesfiber.core.progress import stage
from bayesfiber.core.wording import listed
from bayesfiber.io.output.earlier import SUMMARY, TABLE_SUFFIXES, Earlier, sha256_of
from bayesfiber.io.output.folder import check_inputs_survive, files_under, output_folder
from bayesfiber.io.output.unfinished import check_finished
from bayesfiber.report.html import render_page
from bayesfiber.report.page import Page
from bayesfiber.report.reported import ReportedFit
from bayesfiber.running.options import Options
from bayesfiber.running.outcome import Outcome

_LIBRARIES = ("pymc", "arviz", "numpy", "scipy", "numba", "nibabel", "dipy", "fdasrsf")


@dataclass
class Run:
    """One command at work. It writes its files into ``folder`` and ends with ``finish``.

    ``settings`` start as the options; the command puts in the values that it chose for those left open.
    """

    command: str
    folder: Path
    out: Path
    settings: dict[str, Any]
    ledger: Ledger
    _hasher: ThreadPoolExecutor
    _checksums: dict[Path, Future[str]] = field(default_factory=dict)

    def add_inputs(self, paths: Iterable[str | Path | None]) -> None:
        """Record files or folders that this run reads. Their checksums are taken in the background."""
        given = [Path(path) for path in paths if path is not None]
        for path in given:
            check_finished(path)
            if not path.exists():
                raise InputError(f"{path}: no such file. Check the path.")
        check_inputs_survive(given, self.out)
        for path in given:
            for file in [path / name for name in files_under(path)] if path.is_dir() else [path]:
                if file not in self._checksums and file.is_file():
                    self._checksums[file] = self._hasher.submit(sha256_of, file)

    def finish_fit(self, fit: ReportedFit, results: Mapping[str, Any] | None = None) -> Outcome:
        """Finish with a fit's own report, saving it as ``posterior.nc``."""
        fit.save(self.folder / "posterior.nc")
        return self.finish(fit.page(), {"fit": fit.settings, **(results or {})})

    def finish(self, page: Page, results: Mapping[str, Any] | None = None) -> Outcome:
        """Write ``report.html`` and ``summary.json``; ``results`` are further entries of the summary."""
        if edited := Earlier.of(self.out).edited():
            note(f"Tables that were edited in {self.out} are kept there as NAME.edited-NUMBER: {listed(edited)}.")
        notes = list(dict.fromkeys([*page.notes, *self.ledger.lines()]))
        with stage("Writing the report"):
            text = render_page(replace(page, notes=notes), self.folder)
            (self.folder / "report.html").write_text(text, encoding="utf-8")
        outputs = files_under(self.folder)
        summary = {
            "command": self.command,
            "answer": page.answer,
            "versions": {"bayesfiber": bayesfiber.__version__, "python": platform.python_version()}
            | {name: version(name) for name in _LIBRARIES},
            "settings": self.settings,
            "seed": self.settings.get("seed"),
            "inputs": [{"path": path, "sha256": digest.result()} for path, digest in self._checksums.items()],
            "dropped": [
                {"source": source, "reason": what, "count": count}
                for (source, what), count in self.ledger.dropped.items()
            ],
            "notes": notes,
            **({"diagnostics": page.diagnosis.summary()} if page.diagnosis else {}),
            **(results or {}),
            "outputs": outputs,
            # To tell a table that the user has edited, when the result is replaced.
            "checksums": {name: sha256_of(self.folder / name) for name in outputs if name.endswith(TABLE_SUFFIXES)},
        }
        text = json.dumps(_plain(summary), indent=2, ensure_ascii=False, allow_nan=False)
        (self.folder / SUMMARY).write_text(text + "\n", encoding="utf-8", errors="backslashreplace")
        return Outcome(self.out / "report.html", page.answer, page.diagnosis, tuple(notes))


@contextmanager
def command_run(options: Options, out: PathLike) -> Iterator[Run]:
    """Start a command. ``out`` appears, whole, only if the block ends without an error."""
    out = Path(out)
    with collect_notes() as ledger, output_folder(out, options.force) as folder:
        hasher = ThreadPoolExecutor(1)
        try:
            run = Run(options.command, folder, out, options.settings(), ledger, hasher)
            run.add_inputs(options.inputs())
            yield run
        finally:
            hasher.shutdown(cancel_futures=True)


def _plain(value: Any) -> Any:
    """The same value in JSON's types; strict JSON has no NaN or infinity, so they become null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value
