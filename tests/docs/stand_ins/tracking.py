import shutil
from pathlib import Path

import nibabel
import numpy as np
from scipy.ndimage import binary_dilation

from bayesfiber.simulate.diffusion import GRID, simulate_phantom


def diffusion_scan(rng):
    phantom = simulate_phantom(rng)
    phantom.save(Path("scan"))
    for name, source in {"dwi.nii.gz": "nii.gz", "dwi.bval": "bval", "dwi.bvec": "bvec"}.items():
        shutil.move(f"scan_dwi.{source}", name)
    shutil.copy("dwi.bval", "bvals")
    shutil.copy("dwi.bvec", "bvecs")
    midline = np.zeros(GRID.shape, np.int16)
    midline[15] = 1
    regions = np.array([0, 10, 49, 16, 1024, 60, 2024], np.int16)[phantom.labels]
    # Seeds must lie in white matter, as the brainstem does.
    regions[binary_dilation(regions == 16, iterations=2)] = 16
    for name, values in {"aparc": regions, "midline": midline, "mask": np.ones_like(midline)}.items():
        nibabel.Nifti1Image(values, GRID.affine).to_filename(f"{name}.nii.gz")


WRITERS = [diffusion_scan]
