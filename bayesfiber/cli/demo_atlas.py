"""The atlas's part of the demo, on a simulated cohort."""

from pathlib import Path

import numpy as np
import pandas as pd

from bayesfiber.atlas.commands.build import run_atlas_build
from bayesfiber.atlas.commands.segment import run_segment
from bayesfiber.core.image import Image
from bayesfiber.io.images.files import save_image
from bayesfiber.io.tables.files import write_table
from bayesfiber.io.tractograms.files import save_tractogram
from bayesfiber.running.outcome import Outcome
from bayesfiber.simulate.labelled_cohort import LabelledScan, labelled_cohort

REMARK = "These data are simulated."


def demo_atlas(folder: Path, *, seed: int, jobs: int | None) -> list[Outcome]:
    """Build an atlas from four simulated subjects, each in its own space, and segment a fifth."""
    inputs = folder / "inputs" / "simulated"
    inputs.mkdir(parents=True, exist_ok=True)
    cohort = labelled_cohort(np.random.default_rng(seed), subjects=5, variation_mm=1.5)
    *training, new = (write_scan(scan, inputs, f"sub-{scan.subject + 1:02}") for scan in cohort)
    tracts, parcellations, labels = zip(*training, strict=True)
    built = run_atlas_build(tracts, parcellations, folder / "atlas", labels=labels, seed=seed, jobs=jobs, remark=REMARK)
    atlas = folder / "atlas" / "atlas.nc"
    return [built, run_segment(*new[:2], atlas, folder / "segment", seed=seed, jobs=jobs, remark=REMARK)]


def write_scan(scan: LabelledScan, folder: Path, stem: str) -> tuple[Path, Path, Path]:
    """Write a scan's streamlines, parcellation and labels, and give their paths."""
    paths = folder / f"{stem}_tracts.tck", folder / f"{stem}_regions.nii.gz", folder / f"{stem}_bundles.csv"
    regions = scan.parcellation
    save_tractogram(scan.tracts, paths[0])
    save_image(Image(np.append(regions.ids, 0)[regions.regions].astype(np.int16), regions.grid), paths[1])
    write_table(pd.DataFrame({"streamline": scan.tracts.index, "bundle": scan.labels}), paths[2])
    return paths
