"""Run a command as the last release had it, to time it beside today's."""

import subprocess
import sys
from pathlib import Path

from benchmarks.measure import run_measured

RELEASE = "1dd470b"


def unpack_release(folder: Path) -> Path:
    """Write the release's package into a new ``folder``, from this clone's history."""
    folder.mkdir()
    archive = subprocess.check_output(["git", "archive", RELEASE, "bayesfiber"], cwd=Path(__file__).parents[1])
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def run_released(folder: Path, *arguments: object) -> tuple[float, float]:
    """Seconds and peak GB of one whole command of the release in ``folder``."""
    return run_measured(
        ["env", f"PYTHONPATH={folder}", sys.executable, "-P", "-m", "bayesfiber", *arguments, "--quiet"]
    )
