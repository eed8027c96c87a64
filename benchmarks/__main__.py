"""Run every benchmark, one at a time."""

import argparse
from pathlib import Path

from benchmarks.scripts import run_scripts, scripts_in

package = Path(__file__).parent
parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", help=f"only these of: {', '.join(scripts_in(package))}")
raise SystemExit(run_scripts(package, parser.parse_args().names))
