"""The HCP1065 atlas on a real person in native space. There are no true labels, so anatomy is the check."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd

import bayesfiber as bf
from bayesfiber.atlas.profiles.region_field import RegionField
from bayesfiber.core.geometry import lengths_mm
from bayesfiber.core.image import Parcellation
from benchmarks.atlas_cases import template
from benchmarks.datasets import dataset

LONG_MM = 80


def finite(image: nibabel.Nifti1Image) -> np.ndarray:
    return np.nan_to_num(image.get_fdata(), posinf=0, neginf=0)


def tracked(diffusion: Path, folder: Path) -> Path:
    """20,000 streamlines by MRtrix3's FACT, whose vectors run along the world's axes and are as long as the FA."""
    image, fa = (nibabel.load(diffusion / name) for name in ("dti_eigvec1.nii.gz", "dti_FA.nii.gz"))
    axes = image.affine[:3, :3] / np.linalg.norm(image.affine[:3, :3], axis=0)
    vectors = finite(image) @ axes.T * finite(fa)[..., None]
    nibabel.Nifti1Image(vectors.astype(np.float32), image.affine).to_filename(folder / "vectors.nii")
    seeding = ["-seed_image", str(diffusion / "mask.nii.gz"), "-select", "20000", "-nthreads", "0", "-quiet"]
    limits = ["-algorithm", "FACT", "-cutoff", "0.2", "-step", "1", "-angle", "45", "-minlength", "30"]
    command = ["env", "MRTRIX_RNG_SEED=1", "tckgen", "vectors.nii", "fact.tck", *seeding, *limits]
    subprocess.run(command, check=True, cwd=folder)
    return folder / "fact.tck"


def describe(atlas: bf.Atlas, path: Path, parcellation: Parcellation) -> None:
    tracts, field = bf.load_tractogram(path), RegionField.of(parcellation)
    fit = bf.MultinomialMixture(atlas=atlas).fit(bf.connectivity_profiles(tracts, parcellation))
    found = fit.labels["bundle"].iloc[tracts.index]
    long = lengths_mm(tracts) > LONG_MM
    print(f"\n{path.name}: {fit.segmentation!r} Verdict: {fit.diagnose().verdict}.")
    print(f"Of the {long.sum():,} over {LONG_MM} mm, {(found[long] == 'unassigned').mean():.1%} are unassigned.")

    side = found.str.extract("(L|R)(?:_|$)")[0].to_numpy()
    left = np.array([line[:, 0].mean() for line in tracts]) < field.regions.centres_mm[:, 0].mean()
    print(f"In bundles with a side, {(left == (side == 'L'))[pd.notna(side)].mean():.1%} lie on that side.")

    ends = np.array([*field.regions.names, ""])[field.regions_at(tracts.ends.reshape(-1, 3))].reshape(-1, 2)
    stem, motor = ((np.char.find(np.char.lower(ends), part) >= 0).any(axis=1) for part in ("stem", "precentral"))
    names = found[stem & motor].str.replace("(L|R)(_|$)", r"\2", regex=True)
    print(f"From the brainstem to a precentral gyrus: {names.value_counts().to_dict()}", flush=True)


def main() -> None:
    folder, atlas = dataset("tractor_subject"), template().atlas()
    parcellation = bf.load_parcellation(folder / "diffusion" / "parcellation.nii.gz")
    describe(atlas, folder / "streamlines" / "random.tck", parcellation)
    if shutil.which("tckgen"):
        with tempfile.TemporaryDirectory() as scratch:
            describe(atlas, tracked(folder / "diffusion", Path(scratch)), parcellation)
    else:
        print("skipped: the deterministic tractogram needs MRtrix3's tckgen")


if __name__ == "__main__":
    main()
