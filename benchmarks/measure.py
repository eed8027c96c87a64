"""Time and memory of a piece of work."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from typing import TypeVar

Result = TypeVar("Result")


def timed(work: Callable[[], Result]) -> tuple[Result, float]:
    """The result and the wall-clock seconds."""
    start = time.perf_counter()
    result = work()
    return result, time.perf_counter() - start


def run_measured(command: Sequence[object]) -> tuple[float, float]:
    """Run a program; give its wall-clock seconds and peak resident memory in GB."""
    # A child inherits its parent's peak, so a small interpreter stands between us and the program.
    probe = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=sys.stderr); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    arguments = [sys.executable, "-c", probe, *map(str, command)]
    peak, seconds = timed(lambda: int(subprocess.check_output(arguments)))
    return seconds, peak / (1e9 if os.uname().sysname == "Darwin" else 1e9 / 1024)


def run_bayesfiber(*arguments: object) -> tuple[float, float]:
    """Seconds and peak GB of one whole command, start-up and report included."""
    return run_measured([sys.executable, "-m", "bayesfiber", *arguments, "--quiet"])


def with_cpu(work: Callable[[], Result]) -> tuple[Result, float]:
    """The result, and the processor seconds of the programs that it ran, which other load changes little."""
    before = os.times()
    result, after = work(), os.times()
    return result, after.children_user + after.children_system - before.children_user - before.children_system
