"""The simulated brains that several pages share."""

from functools import cache

import nibabel
import numpy as np
import pandas as pd

import bayesfiber as bf
from bayesfiber.atlas.profiles.region_matching import SHIPPED_MAP
from bayesfiber.simulate.labelled_cohort import labelled_cohort


def subject(rng):
    """One brain with FreeSurfer's labels."""
    scan = brains()[0]
    for name in "tracts.trk", "tracts.tck":
        bf.save_tractogram(scan.tracts, name)
    for name in "aparc.nii.gz", "aparc+aseg.nii.gz", "aparc+aseg.mgz":
        save_regions(scan, "subject", name)
    save_scalar(scan, "fa.nii.gz", rng)


@cache
def brains():
    return labelled_cohort(np.random.default_rng(0), subjects=2, streamlines=20, variation_mm=1.5)


def cortex():
    """As many cortical regions as the brains have, with their ids and names in CerebrA and in FreeSurfer."""
    links = pd.read_csv(SHIPPED_MAP).query("subject > 1000")
    return links.drop_duplicates("atlas").drop_duplicates("subject")[: len(brains()[0].parcellation.ids)]


def save_regions(scan, ids, name):
    labels = np.append(cortex()[ids], 0)[scan.parcellation.regions].astype(np.int16)
    nibabel.save(nibabel.Nifti1Image(labels, scan.parcellation.grid.affine), name)


def save_scalar(scan, name, rng):
    grid = scan.parcellation.grid
    nibabel.save(nibabel.Nifti1Image(rng.normal(0.5, 0.05, grid.shape).astype(np.float32), grid.affine), name)


def save_bundles(scan, folder):
    for bundle in np.unique(scan.labels):
        bf.save_tractogram(scan.tracts.select(scan.labels == bundle), folder / f"{bundle}.trk")
