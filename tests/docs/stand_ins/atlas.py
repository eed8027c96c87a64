from pathlib import Path

import pandas as pd

import bayesfiber as bf
from bayesfiber.simulate.standard_brain import standard_brain
from tests.docs.stand_ins.brain import brains, cortex, save_bundles, save_regions, subject


def public_atlas(rng):
    """A folder of bundles, in a brain with CerebrA's labels."""
    save_bundles(brains()[1], Path("hcp1065_bundles"))
    save_regions(brains()[1], "atlas", "CerebrA.nii.gz")
    cortex()[["atlas", "atlas_name"]].to_csv("CerebrA.txt", sep=" ", header=False, index=False)


def labelled_subjects(rng):
    for name, scan in zip(("sub-01", "sub-02"), brains(), strict=True):
        bf.save_tractogram(scan.tracts, f"{name}/tracts.tck")
        save_regions(scan, "subject", f"{name}/aparc.nii.gz")
        pd.DataFrame({"streamline": scan.tracts.index, "bundle": scan.labels}).to_csv(f"{name}/bundles.csv")


def human_brain(rng):
    bf.save_tractogram(standard_brain(rng, 600)[0], "brain.tck")


WRITERS = [subject, human_brain, public_atlas, labelled_subjects]
