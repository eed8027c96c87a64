"""Run every benchmark, one at a time."""

from pathlib import Path

from benchmarks.measure import run_scripts

run_scripts(Path(__file__).parent)
