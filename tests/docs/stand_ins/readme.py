import shutil
from pathlib import Path

import bayesfiber as bf
from tests.docs.stand_ins.brain import brains, save_bundles, save_regions, subject
from tests.docs.stand_ins.comparing import scans_of_a_connection


def stored_atlas(rng):
    """An atlas for that brain."""
    scan = brains()[1]
    save_bundles(scan, Path("training"))
    save_regions(scan, "subject", "training.nii.gz")
    bf.run_atlas_build([Path("training")], [Path("training.nii.gz")], "built")
    shutil.move("built/atlas.nc", "atlas.nc")
    shutil.rmtree("built")


WRITERS = [subject, stored_atlas, scans_of_a_connection]
