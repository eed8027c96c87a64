"""``cluster`` on 150 streamlines and the demo, with nothing compiled and once more, beside the last release."""

import argparse
import os
import tempfile
from functools import partial
from pathlib import Path

import bayesfiber as bf
from benchmarks.measure import run_bayesfiber, with_cpu
from benchmarks.release import run_released, unpack_release


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commands", nargs="*", default=["cluster", "demo"])
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        bf.save_tractogram(bf.sample_bundles(), folder / "sample.tck")
        programs = {"ours": run_bayesfiber, "release": partial(run_released, unpack_release(folder / "release"))}
        for command in parser.parse_args().commands:
            inputs = [folder / "sample.tck"] * (command == "cluster")
            for run in ("first", "second"):
                for name, program in programs.items():
                    os.environ["NUMBA_CACHE_DIR"] = str(folder / f"kernels-{name}-{command}")
                    out = folder / f"{name}-{command}-{run}"
                    (seconds, _), processor = with_cpu(partial(program, command, *inputs, "-o", out))
                    print(f"{command}, {run} run, {name}: {seconds:.0f} s ({processor:.0f} of processor)", flush=True)


if __name__ == "__main__":
    main()
