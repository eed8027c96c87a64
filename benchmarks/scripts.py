"""Run a folder's scripts one at a time, each in a process of its own, so that none disturbs or stops another."""

import re
import subprocess
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

_GUARD = re.compile(r"""^if __name__ == ["']__main__["']:""", re.MULTILINE)


def scripts_in(package: Path) -> list[str]:
    """The names of the modules that can be run."""
    return [path.stem for path in sorted(package.glob("[a-z]*.py")) if _GUARD.search(path.read_text(encoding="utf-8"))]


def run_scripts(package: Path, names: Sequence[str], flags_of: Callable[[str], list[str]] = lambda name: []) -> int:
    """Run the named scripts, or else all, and list how each ended. The exit status is 1 if any failed."""
    ended: dict[str, list[str]] = {"Done": [], "Skipped": [], "Failed": []}
    for name in names or scripts_in(package):
        print(f"\n== {name}", flush=True)
        ended[_run(package, name, flags_of(name))].append(name)
    print("", *(f"{how}: {', '.join(which)}" for how, which in ended.items() if which), sep="\n")
    return int(bool(ended["Failed"]))


def _run(package: Path, name: str, flags: list[str]) -> str:
    """A script that lacks data or a peer, even for one part, says so on a line that starts with "skipped"."""
    command, skipped = [sys.executable, "-u", "-m", f"{package.name}.{name}", *flags], False
    with subprocess.Popen(command, cwd=package.parent, stdout=subprocess.PIPE, text=True) as script:
        for line in script.stdout or ():
            print(line, end="", flush=True)
            skipped |= line.startswith("skipped")
    return "Failed" if script.returncode else "Skipped" if skipped else "Done"
