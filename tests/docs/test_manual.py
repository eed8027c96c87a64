"""The manual's commands and snippets run as written, and the reports that they write work in a browser."""

import contextlib
import json
from pathlib import Path

import numpy as np
import pytest
import typer.main

import bayesfiber as bf
from bayesfiber.cli import app
from tests.docs.blocks import blocks_of, command_of, run_blocks
from tests.docs.stand_ins import write_stand_ins
from tests.report.browser import check_report

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture(
    scope="module", params=[page for page in PAGES if "```" in page.read_text()], ids=lambda page: page.stem
)
def outputs(request, tmp_path_factory):
    """The folder in which a page's blocks have run."""
    folder = tmp_path_factory.mktemp(request.param.stem)
    with contextlib.chdir(folder), pytest.MonkeyPatch.context() as patch:
        # One core, so that cohort starts one worker whatever the computer.
        patch.setattr("os.sched_getaffinity", lambda process: {0}, raising=False)
        if request.param.stem == "comparing":
            # Whole sample bundles take that model over a minute.
            whole = bf.sample_bundles
            patch.setattr(bf, "sample_bundles", lambda *which: whole(*which).select(np.arange(8)))
        write_stand_ins(request.param)
        run_blocks(blocks_of(request.param))
    return folder


@pytest.fixture(scope="module")
def kinds_seen():
    return set()


@pytest.mark.slow
def test_blocks_run_and_fits_do_not_fail(outputs):
    for path in outputs.rglob("summary.json"):
        summary = json.loads(path.read_text())
        # The page on diagnoses shows a failure.
        assert (summary.get("diagnostics", {}).get("verdict") == "fail") == (summary["command"] == "diagnose"), path


def test_reports_work_in_a_browser(outputs, chromium, kinds_seen):
    for path in sorted(outputs.rglob("*.html")):
        # Software rendering is slow, so reports with the same headings are opened once.
        kind = tuple(line for line in path.read_text().splitlines() if line.startswith("<h2>") and "Notes" not in line)
        if kind not in kinds_seen:
            kinds_seen.add(kind)
            check_report(chromium, path)


def test_the_manual_runs_every_command():
    blocks = (block for page in PAGES for block in blocks_of(page) if not block.excuse)
    shown = {command_of(words)[1] for block in blocks for words in block.commands}
    commands = {
        f"{name} {inner}".strip()
        for name, command in typer.main.get_command(app).commands.items()
        for inner in getattr(command, "commands", [""])
    }
    # The demo takes a minute, and has a test of its own.
    assert commands - shown == {"demo"}


@pytest.mark.parametrize(
    "text",
    [
        "```\nbayesfiber --help\n```",
        "```bash\nbayesfiber diagnose absent.nc\n```",
        "```bash\npip install .\n```",
        "<!-- not run: -->\n```bash\npip install .\n```",
        "<!-- not run: slow -->\n```bash\nbayesfiber demo --no-such-flag\n```",
        "<!-- not run: slow -->\n```bash\nbayesfiber atlas mend a.nc\n```",
        "1. Step\n\n    ```python\n    assert False\n    ```",
    ],
)
def test_a_wrong_block_is_caught(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("page.md").write_text(text)
    with pytest.raises(AssertionError):
        run_blocks(blocks_of(Path("page.md")))
