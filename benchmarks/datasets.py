"""Where the real data sets lie. They are read in place, under their own licences."""

import os
from pathlib import Path

DATA = Path(os.environ.get("BAYESFIBER_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
# Small inputs that are easy to get wrong.
CASES = DATA.parent / "cases"


def dataset(name: str) -> Path:
    """The folder of a data set. Where it is absent the benchmark says so and ends."""
    if not (DATA / name).is_dir():
        print(f"skipped: the data set {name} is not in {DATA}; set BAYESFIBER_DATA")
        raise SystemExit(0)
    return DATA / name
