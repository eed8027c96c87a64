"""Small simulated files under the names that the manual's commands use. Each writer fills the working directory."""

import re
import shutil
from dataclasses import replace
from functools import cache
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
from scipy.ndimage import binary_dilation

import bayesfiber as bf
from bayesfiber.atlas.profiles.region_matching import SHIPPED_MAP
from bayesfiber.simulate.diffusion import GRID, simulate_phantom
from bayesfiber.simulate.fibers import simulate_scans
from bayesfiber.simulate.labelled_cohort import labelled_cohort
from bayesfiber.simulate.profiles import planted_effect, simulate_profiles
from bayesfiber.simulate.twins import simulate_twins


def subject(rng):
    """One brain with FreeSurfer's labels."""
    scan = _brains()[0]
    for name in "tracts.trk", "tracts.tck":
        bf.save_tractogram(scan.tracts, name)
    for name in "aparc.nii.gz", "aparc+aseg.nii.gz", "aparc+aseg.mgz":
        _save_regions(scan, "subject", name)
    _save_scalar(scan, "fa.nii.gz", rng)


def stored_atlas(rng):
    """An atlas for that brain."""
    scan = _brains()[1]
    _save_bundles(scan, Path("training"))
    _save_regions(scan, "subject", "training.nii.gz")
    bf.run_atlas_build([Path("training")], [Path("training.nii.gz")], "built")
    shutil.move("built/atlas.nc", "atlas.nc")
    shutil.rmtree("built")


def public_atlas(rng):
    """A folder of bundles, in a brain with CerebrA's labels."""
    _save_bundles(_brains()[1], Path("hcp1065_bundles"))
    _save_regions(_brains()[1], "atlas", "CerebrA.nii.gz")
    _cortex()[["atlas", "atlas_name"]].to_csv("CerebrA.txt", sep=" ", header=False, index=False)


def labelled_subjects(rng):
    for name, scan in zip(("sub-01", "sub-02"), _brains(), strict=True):
        bf.save_tractogram(scan.tracts, f"{name}/tracts.tck")
        _save_regions(scan, "subject", f"{name}/aparc.nii.gz")
        pd.DataFrame({"streamline": scan.tracts.index, "bundle": scan.labels}).to_csv(f"{name}/bundles.csv")


def tractograms(rng):
    for name, scan in zip(("sub-01", "sub-02"), _brains(), strict=True):
        bf.save_tractogram(scan.tracts, f"{name}.tck")


def segmented_subjects(rng):
    """One subject's bundles and maps, and the profiles of eleven more."""
    scan = _brains()[0]
    _save_bundles(scan, Path("sub-01/bundles"))
    for name in "fa", "md":
        _save_scalar(scan, f"sub-01/{name}.nii.gz", rng)
    names = [f"sub-{number:02}" for number in range(1, 13)]
    nodes = pd.MultiIndex.from_product([np.unique(scan.labels), range(100)], names=["tractID", "nodeID"])
    for name in names[1:]:
        Path("profiles", name).mkdir(parents=True)
        values = {scalar: rng.normal(0.5, 0.02, len(nodes)) for scalar in ("fa", "md")}
        pd.DataFrame({"subjectID": name, **values}, nodes).to_csv(f"profiles/{name}/nodes.csv")
    people = {"participant_id": names, "group": ["control", "patient"] * 6, "age": rng.integers(20, 60, 12)}
    pd.DataFrame(people).to_csv("participants.tsv", sep="\t", index=False)


def scans_of_a_connection(rng):
    scans = simulate_scans([[1.0, 0.0]] * 3 + [[0.0, 1.0]] * 3, 20, rng)
    for name, tracts in scans.items():
        bf.save_tractogram(tracts, f"{name}.tck")
    table = {"scan": list(scans), "path": [f"{name}.tck" for name in scans], "subject": list("abcdef")}
    pd.DataFrame(table | {"group": ["control"] * 3 + ["patient"] * 3}).to_csv("scans.csv", index=False)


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


def bids_study(rng):
    """Scans of phantoms, with their parcellations."""
    names = [f"sub-{number:02}" for number in range(1, 5)]
    for name in names:
        phantom = simulate_phantom(rng)
        phantom.save(Path(f"study/{name}/ses-1/dwi/{name}_ses-1"))
        parcels = Path(f"study/derivatives/parcels/{name}/ses-1/{name}_ses-1_dseg.nii.gz")
        parcels.parent.mkdir(parents=True)
        shutil.move(f"study/{name}/ses-1/dwi/{parcels.name}", parcels)
    people = pd.DataFrame({"participant_id": names, "group": np.resize(["control", "patient"], len(names))})
    people.to_csv("study/participants.tsv", sep="\t", index=False)
    Path("study/dataset_description.json").write_text('{"Name": "Simulated", "BIDSVersion": "1.10.0"}')
    # The page's own file, all of whose options are checked. To save time, two of its steps run, on few streamlines.
    steps = re.search("```toml\n(.*?)```", (Path(__file__).parents[2] / "docs/cohorts.md").read_text(), re.DOTALL)[1]
    steps = 'steps = ["track", "profile"]\n' + re.sub(r"count = \d+", "count = 150", steps)
    Path("study/cohort.toml").write_text(steps)


def tract_profiles(rng):
    profiles = simulate_profiles(rng, subjects=24, tracts=2, nodes=20, effect=planted_effect(2, 20, -0.1))
    profiles = replace(profiles, scans=profiles.scans.drop(columns="sessionID"))
    profiles.to_frame().to_csv("nodes.csv", index=False)
    people = profiles.scans.assign(**{"class": profiles.scans["group"].map({"control": "CTRL", "patient": "ALS"})})
    people.drop(columns="visit").to_csv("subjects.csv", index=False)


def twin_tables(rng):
    """A table with a row for each person, and one with a row for each pair."""
    twins = simulate_twins(np.array([[0.6, 0.1, 0.3], [0.1, 0.4, 0.5]]), 120, rng)
    zygosity = np.where(twins.identical, "MZ", "DZ")
    age, male = twins.covariates.reshape(-1, 2).T
    people = {"family": np.repeat(np.arange(120), 2), "zygosity": np.repeat(zygosity, 2), "age": age}
    people |= {"sex": np.where(male, "M", "F"), **dict(zip(("fa", "md"), twins.values.reshape(-1, 2).T, strict=True))}
    pd.DataFrame(people).to_csv("twins.csv", index=False)
    pairs = {"zygosity": np.char.add(zygosity, "FF"), "cohort": np.resize(["younger", "older"], 120)}
    pairs |= {"bmi1": twins.values[:, 0, 0], "bmi2": twins.values[:, 1, 0]}
    pd.DataFrame(pairs).to_csv("twinData.csv", index=False)


def repeated_networks(rng):
    typical, rows = np.exp(rng.normal(4, 1.5, (12, 12))), []
    for person, own in enumerate(typical * rng.lognormal(0, 0.2, (5, 12, 12))):
        for visit in "ab":
            upper = np.triu(own * rng.lognormal(0, 0.1, own.shape), 1).round()
            np.savetxt(f"{person}{visit}.csv", upper + upper.T, delimiter=",")
            rows.append((f"{person}{visit}", person, f"{person}{visit}.csv"))
    pd.DataFrame(rows, columns=["scan", "subject", "path"]).to_csv("scans.csv", index=False)


_WRITERS = {
    "README": (subject, stored_atlas, scans_of_a_connection),
    "along-tract": (tract_profiles,),
    "atlas": (subject, public_atlas, labelled_subjects),
    "cohorts": (bids_study,),
    "comparing": (scans_of_a_connection,),
    "compression": (tractograms,),
    "heritability": (twin_tables,),
    "profiles": (segmented_subjects,),
    "reliability": (repeated_networks,),
    "tracking": (diffusion_scan,),
}


def write_stand_ins(page):
    """Write the files that a page names; one subject's, for a page that is not listed."""
    for writer in _WRITERS.get(page.stem, (subject,)):
        writer(np.random.default_rng(0))


@cache
def _brains():
    return labelled_cohort(np.random.default_rng(0), subjects=2, streamlines=20, variation_mm=1.5)


def _cortex():
    """As many cortical regions as the brains have, with their ids and names in CerebrA and in FreeSurfer."""
    links = pd.read_csv(SHIPPED_MAP).query("subject > 1000")
    return links.drop_duplicates("atlas").drop_duplicates("subject")[: len(_brains()[0].parcellation.ids)]


def _save_regions(scan, ids, name):
    labels = np.append(_cortex()[ids], 0)[scan.parcellation.regions].astype(np.int16)
    nibabel.save(nibabel.Nifti1Image(labels, scan.parcellation.grid.affine), name)


def _save_scalar(scan, name, rng):
    grid = scan.parcellation.grid
    nibabel.save(nibabel.Nifti1Image(rng.normal(0.5, 0.05, grid.shape).astype(np.float32), grid.affine), name)


def _save_bundles(scan, folder):
    for bundle in np.unique(scan.labels):
        bf.save_tractogram(scan.tracts.select(scan.labels == bundle), folder / f"{bundle}.trk")
