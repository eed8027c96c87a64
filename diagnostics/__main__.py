"""Write every diagnostic report, one at a time."""

import argparse
from pathlib import Path

from benchmarks.scripts import run_scripts, scripts_in

package = Path(__file__).parent
parser = argparse.ArgumentParser("python -m diagnostics", description=__doc__)
parser.add_argument("names", nargs="*", help=f"only these of: {', '.join(scripts_in(package))}")
parser.add_argument("--out", type=Path, default=Path("out"), help="each report gets a folder in this one")
parser.add_argument("--small", action="store_true", help="quick runs, too small to draw conclusions from")
given = parser.parse_args()
small = ["--small"] if given.small else []
raise SystemExit(run_scripts(package, given.names, lambda name: ["--out", str(given.out.absolute() / name), *small]))
