"""Cohorts: ``python -m benchmarks.cohort [deficit] [memory] [workers]``, all three by default."""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from bayesfiber.core.image import Image
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.io.images.files import load_image, save_image
from bayesfiber.io.tractograms.files import load_tractogram, save_tractogram
from bayesfiber.simulate.diffusion import DEFICIT, GRID, simulate_bids_study, simulate_phantom
from benchmarks.datasets import dataset
from benchmarks.measure import run_bayesfiber


def deficit(folder: Path, subjects: int = 16) -> None:
    """From scans to the planted stretch: track, segment by an atlas of one other subject, profile, test."""
    rng = np.random.default_rng(100)
    simulate_phantom(rng).save(folder / "model")
    run_bayesfiber("track", folder / "model_dwi.nii.gz", "--count", 600, "-o", folder / "track")
    across = np.array([line[:, 0].mean() for line in load_tractogram(folder / "track" / "tracts.trx")])
    names = np.select([across < -10, across > 10], ["left", "right"], "arch")
    pd.DataFrame({"bundle": names}).to_csv(folder / "labels.csv", index_label="streamline")
    labelled = "--parcellation", folder / "model_dseg.nii.gz", "--labels", folder / "labels.csv"
    run_bayesfiber("atlas", "build", folder / "track" / "tracts.trx", *labelled, "-o", folder / "atlas")
    simulate_bids_study(folder / "bids", subjects, seed=1)
    steps = '[track]\ncount = 600\n[segment]\natlas = "../atlas/atlas.nc"\n[profile]\nnodes = 50\n'
    (folder / "bids" / "cohort.toml").write_text(steps)
    run_bayesfiber("cohort", folder / "bids", "-o", folder / "out", "--strict")
    group = folder / "out" / "group"
    study = "--subjects", group / "subjects.csv", "--formula", "fa ~ group"
    run_bayesfiber("test", group / "nodes.csv", *study, "-o", folder / "test")
    results = pd.read_csv(folder / "test" / "results.csv")
    print(
        f"{subjects} subjects; FA 0.15 lower in left, nodes {49 * DEFICIT[0]:.1f} to {49 * DEFICIT[1]:.1f} of 0 to 49"
    )
    for tract, rows in results.groupby("tractID"):
        found = rows[rows["p_fwer"] < 0.05]
        print(f"  {tract}: nodes {found['nodeID'].tolist()}; least p {rows['p_fwer'].min():.4f}")


def memory(folder: Path) -> None:
    """The peak of the process that holds the client and the scheduler, over networks of 120 regions."""
    rng, peaks = np.random.default_rng(0), {}
    labels = 1 + np.tensordot([20, 4, 1], np.indices(GRID.shape) // np.reshape([5, 5, 4], (3, 1, 1, 1)), 1)
    save_image(Image(labels.astype(np.float32), GRID), folder / "regions.nii.gz")
    for subjects in (20, 200):
        root = folder / str(subjects)
        for subject in (f"sub-{number:03d}" for number in range(subjects)):
            prefix = root / subject / "dwi" / subject
            save_tractogram(
                Tractogram.from_streamlines(rng.uniform(-12, 12, (2000, 3, 3)) * [2, 1.8, 1]), f"{prefix}_tracts.tck"
            )
        (root / "cohort.toml").write_text(
            '[connectome]\nparcellation = "../regions.nii.gz"\nplain = true\nweights = "count"\n'
        )
        command = [
            sys.executable,
            "-m",
            "bayesfiber",
            "cohort",
            root,
            "-o",
            root / "out",
            "--jobs",
            2,
            "-q",
            "--strict",
        ]
        process, peak = psutil.Popen(list(map(str, command))), 0
        while process.poll() is None:
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.05)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, str(command))
        peaks[subjects] = peak / 1e6
        print(f"{subjects} subjects: the coordinator peaks at {peaks[subjects]:.0f} MB", flush=True)
    print(f"ratio {peaks[200] / peaks[20]:.3f}; {1000 * (peaks[200] - peaks[20]) / 180:.0f} kB a further subject")


def workers(folder: Path, subjects: int = 16, warm_up: bool = True) -> None:
    """Whole commands on copies of a real scan: 100,000 streamlines, and a network of 64 blocks of the brain."""
    data, seconds, busy = dataset("tractor_dwi12"), {}, {}
    files = {"dwi": data / "data.nii.gz", "mask": data / "mask.nii.gz", "parcellation": _blocks(data, folder)}
    pd.DataFrame({"subject": range(subjects), **files}).to_csv(folder / "scans.csv", index=False)
    (folder / "cohort.toml").write_text('[track]\ndenoise = false\n[connectome]\nweights = "count,length,mean"\n')
    if warm_up:
        pd.read_csv(folder / "scans.csv")[:1].to_csv(folder / "one.csv", index=False)
        run_bayesfiber("cohort", folder / "one.csv", "-o", folder / "warm", "--strict")
    for count in (1, 2):
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        out = folder / f"out{count}"
        seconds[count], peak = run_bayesfiber("cohort", folder / "scans.csv", "-o", out, "--jobs", count, "--strict")
        stamps = [file.stat().st_mtime for file in out.glob("sub-*/dwi/.*")]
        busy[count] = max(stamps) - min(stamps)
        used = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - sum(before[:2])
        print(
            f"{count} workers: {seconds[count]:.1f} s for {subjects} scans; {used:.0f} CPU s; peak {peak:.2f} GB",
            flush=True,
        )
    print(f"two workers are {seconds[1] / seconds[2]:.2f} times as fast as one")
    print(f"from the first task to the last: {busy[1]:.1f} and {busy[2]:.1f} s; {busy[1] / busy[2]:.2f} times")
    again, _ = run_bayesfiber("cohort", folder / "scans.csv", "-o", out)
    sizes = {file.stat().st_ino: file.stat().st_size for file in out.rglob("*") if file.is_file()}
    print(f"a rerun takes {again:.1f} s: {json.loads((out / 'summary.json').read_text())['steps']}")
    print(f"{sum(sizes.values()) / subjects / 1e6:.0f} MB on disk a scan")


def _blocks(data: Path, folder: Path) -> Path:
    mask = load_image(data / "mask.nii.gz")
    inside, labels = np.argwhere(mask.data > 0), np.zeros(mask.grid.shape, np.float32)
    quarters = 4 * (inside - inside.min(axis=0)) // (np.ptp(inside, axis=0) + 1)
    labels[mask.data > 0] = 1 + quarters @ [16, 4, 1]
    save_image(Image(labels, mask.grid), folder / "blocks.nii.gz")
    return folder / "blocks.nii.gz"


if __name__ == "__main__":
    for part in (deficit, memory, workers):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            with tempfile.TemporaryDirectory() as scratch:
                part(Path(scratch))
