"""Write every diagnostic report under ``out/``. Flags, such as ``--small``, go to each script."""

from pathlib import Path

from benchmarks.measure import run_scripts

run_scripts(Path(__file__).parent)
