"""Rebuild the standard atlas from the public data sets."""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

from bayesfiber.atlas.standard.atlas import SHIPPED
from bayesfiber.atlas.standard.learning import Lessons
from bayesfiber.atlas.standard.sources import tracked_scans

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m bayesfiber.atlas.standard", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds hcp1065, other_people and the other sets")
    parser.add_argument("-o", "--out", type=Path, default=SHIPPED, help="by default the shipped file is replaced")
    parser.add_argument("--tracked", type=Path, help="a folder in which to keep the tractograms of dcmqa_bids")
    arguments = parser.parse_args()
    with TemporaryDirectory() as scratch:
        tracked = tracked_scans(arguments.data, arguments.tracked or Path(scratch))
        Lessons.read(arguments.data, tracked).atlas().save(arguments.out)
    print(f"Wrote {arguments.out}")
