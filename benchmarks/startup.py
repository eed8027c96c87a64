"""How soon ``--help`` answers, beside a Python that only imports the command-line library."""

import statistics
import subprocess
import sys

from benchmarks.measure import timed

RUNS = 11


def median_seconds(*arguments: str) -> float:
    command = [sys.executable, *arguments]
    return statistics.median(timed(lambda: subprocess.check_output(command))[1] for _ in range(RUNS))


def main() -> None:
    peer = median_seconds("-c", "import typer")
    print(f"import typer: {peer:.3f} s, the median of {RUNS} runs")
    for words in "--help", "cluster --help", "atlas build --help":
        ours = median_seconds("-m", "bayesfiber", *words.split())
        print(f"bayesfiber {words}: {ours:.3f} s, ours / peer {ours / peer:.1f}")


if __name__ == "__main__":
    main()
