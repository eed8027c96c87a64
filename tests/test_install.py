"""What an installed copy needs. ``make install-check`` makes real installs."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import yaml
from hatchling.builders.wheel import WheelBuilder

import bayesfiber

ROOT = Path(__file__).parents[1]


def test_the_wheel_holds_every_file_of_the_package_and_no_other(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        held = {name for name in archive.namelist() if ".dist-info/" not in name}
    sources = (path for path in ROOT.glob("bayesfiber/**/*") if path.is_file() and "__pycache__" not in path.parts)
    assert held == {path.relative_to(ROOT).as_posix() for path in sources}
    assert {Path(name).suffix for name in held} >= {".py", ".pyi", ".typed", ".html", ".csv"}
    assert Path(wheel).name.startswith(f"bayesfiber-{bayesfiber.__version__}-")


def test_the_citation_is_of_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == bayesfiber.__version__


def test_no_command_s_help_imports_anything_heavy():
    script = """
import sys, typer.main
from bayesfiber.cli import app

def show(command, words):
    app([*words, "--help"], standalone_mode=False)
    for name, inner in getattr(command, "commands", {}).items():
        show(inner, [*words, name])

show(typer.main.get_command(app), [])
sys.exit(", ".join({"numpy", "scipy", "numba", "pandas", "matplotlib", "jinja2"} & set(sys.modules)) or 0)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0 and "atlas build [OPTIONS]" in done.stdout, done.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="Numba follows XDG_CACHE_HOME on Linux")
@pytest.mark.parametrize("open_to_others", [False, True])
def test_a_kernel_runs_without_a_writable_install_or_home_and_is_cached_only_in_private(tmp_path, open_to_others):
    # A file in the folder's place stops root too.
    (tmp_path / "__pycache__").touch()
    (tmp_path / "one.py").write_text("from bayesfiber.core.kernel import kernel\nprint(kernel(lambda: 7)())")
    cache = tmp_path / f"bayesfiber-cache-{os.getuid()}"
    if open_to_others:
        cache.mkdir()
        cache.chmod(0o777)
    settings = {name: value for name, value in os.environ.items() if name not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    settings |= {"HOME": f"{os.devnull}/home", "TMPDIR": str(tmp_path)}
    assert subprocess.check_output([sys.executable, tmp_path / "one.py"], env=settings, text=True) == "7\n"
    assert [path.is_relative_to(cache) for path in tmp_path.rglob("*.nbi")] == ([] if open_to_others else [True])
