from pathlib import Path

import nibabel
import numpy as np

import bayesfiber as bf
from bayesfiber.simulate.standard_brain import standard_brain


def tracked_brain(rng):
    """What track leaves."""
    Path("out/track").mkdir(parents=True)
    bf.save_tractogram(standard_brain(rng, 1000)[0], "out/track/tracts.trx")
    affine = nibabel.affines.from_matvec(4 * np.eye(3), [-90, -120, -90])
    nibabel.Nifti1Image(rng.normal(0.5, 0.05, (46, 54, 46)).astype(np.float32), affine).to_filename(
        "out/track/fa.nii.gz"
    )


WRITERS = [tracked_brain]
