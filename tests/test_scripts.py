"""Every model script, diagnostic script and notebook runs, at a small size."""

import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

ROOT = Path(__file__).parents[1]
DIAGNOSTICS = [path for path in sorted(ROOT.glob("diagnostics/[a-z]*.py")) if "__main__" in path.read_text()]


def run(*arguments, cwd):
    done = subprocess.run([sys.executable, *map(str, arguments), "--small"], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("script", sorted(ROOT.glob("models/*.py")), ids=lambda path: path.stem)
def test_model_script_runs(script, tmp_path):
    assert run(script, cwd=tmp_path).strip()


@pytest.mark.parametrize("script", DIAGNOSTICS, ids=lambda path: path.stem)
def test_diagnostic_script_writes_its_report(script, tmp_path):
    printed = run("-m", f"diagnostics.{script.stem}", "--out", tmp_path, cwd=ROOT)
    if printed.startswith("skipped"):
        pytest.skip(printed)
    assert "<figure" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.ipynb")), ids=lambda path: path.stem)
def test_notebook_runs_and_shows_pictures(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))
