"""Every model script, diagnostic script and notebook runs at a small size, and one command runs each folder."""

import importlib
import re
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pandas as pd
import pytest

from benchmarks.datasets import DATA
from benchmarks.scripts import run_scripts, scripts_in
from diagnostics.frame import ranks_page, run_script

ROOT = Path(__file__).parents[1]


def run(*arguments, cwd):
    done = subprocess.run([sys.executable, *map(str, arguments), "--small"], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(ROOT.glob("models/*.py")), ids=lambda path: path.stem)
def test_model_script_runs(script, tmp_path):
    assert run(script, cwd=tmp_path).strip()


@pytest.mark.slow
@pytest.mark.parametrize("script", scripts_in(ROOT / "diagnostics"))
def test_diagnostic_script_writes_its_report(script, tmp_path):
    printed = run("-m", f"diagnostics.{script}", "--out", tmp_path, cwd=ROOT)
    if printed.startswith("skipped"):
        pytest.skip(printed)
    assert "<figure" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.ipynb")), ids=lambda path: path.stem)
def test_notebook_runs_and_shows_pictures(path, tmp_path, monkeypatch):
    if not DATA.is_dir():
        pytest.skip(f"the real data sets are not in {DATA}; set BAYESFIBER_DATA")
    monkeypatch.setenv("BAYESFIBER_DATA", str(DATA))
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))


@pytest.mark.parametrize("package", ["benchmarks", "diagnostics"])
def test_each_module_is_a_script_that_imports_or_is_used_by_one(package):
    scripts = scripts_in(ROOT / package)
    for name in scripts:
        importlib.import_module(f"{package}.{name}")
    sources = "".join(
        path.read_text() for folder in ("benchmarks", "diagnostics") for path in ROOT.glob(f"{folder}/*.py")
    )
    used = re.findall(rf"from {package}\.(\w+) import", sources)
    assert {path.stem for path in ROOT.glob(f"{package}/[a-z]*.py")} == {*scripts, *used}
    assert set(re.findall(rf"python -m {package}\.(\w+)", (ROOT / "docs/benchmarks.md").read_text())) <= set(scripts)


def test_one_command_goes_on_past_a_script_that_fails_or_lacks_data(tmp_path, capfd):
    bodies = {"a": "1 / 0", "b": "print('skipped: no data')", "c": "import sys; print('ran', *sys.argv[1:])"}
    (tmp_path / "trials").mkdir()
    for name, body in bodies.items():
        (tmp_path / "trials" / f"{name}.py").write_text(f"if __name__ == '__main__':\n    {body}\n")
    assert run_scripts(tmp_path / "trials", [], lambda name: ["--out", name]) == 1
    printed = capfd.readouterr().out
    assert "ran --out c" in printed and printed.endswith("Done: c\nSkipped: b\nFailed: a\n")
    assert run_scripts(tmp_path / "trials", ["b", "c"]) == 0


@pytest.mark.parametrize("uniform", [True, False])
def test_a_diagnostic_fails_when_ranks_are_not_uniform(uniform, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["calibrate", "--out", str(tmp_path)])
    ranks = {"sampler": pd.DataFrame({"mean": np.arange(200) % (100 if uniform else 50)})}
    with nullcontext() if uniform else pytest.raises(SystemExit, match="1"):
        run_script("calibrate", lambda small: ranks_page("Ranks", ranks, 99))
    assert ("not uniform" in (tmp_path / "report.html").read_text()) != uniform
