"""Ends beyond the cortex, tables of another atlas, lost regions and small brains."""

import shutil
import subprocess
from dataclasses import replace

import nibabel
import numpy as np
import pytest

from bayesfiber import InputError, build_connectome, load_parcellation, load_tractogram
from bayesfiber.connectome.brain_scale import brain_scale
from bayesfiber.core.image import Grid
from bayesfiber.io.tractograms.streams import TractSource

pytestmark = pytest.mark.usefixtures("notes")
UNFILTERED = {"min_length_mm": 0, "max_length_mm": 1e4, "min_cluster": 1, "weights": "count"}


@pytest.mark.skipif(not shutil.which("tck2connectome"), reason="MRtrix3 is not installed")
def test_counts_follow_the_radial_search_of_mrtrix_with_or_without_white_labels(dataset, tmp_path):
    folder = dataset("tractor_subject")
    tracts, labelled = folder / "streamlines/random.tck", load_parcellation(folder / "diffusion/parcellation.nii.gz")
    nibabel.Nifti1Image(labelled.regions + 1, labelled.grid.affine).to_filename(tmp_path / "gray.nii")
    subprocess.run(["tck2connectome", tracts, "gray.nii", "out.csv", "-quiet"], cwd=tmp_path, check=True)
    theirs = np.loadtxt(tmp_path / "out.csv", delimiter=",")
    upper = np.triu_indices(len(theirs))
    for parcellation in (labelled, load_parcellation(tmp_path / "gray.nii")):
        ours = build_connectome(tracts, parcellation, **UNFILTERED).matrices["count"][upper]
        assert np.corrcoef(ours, theirs[upper])[0, 1] > 0.95
        assert ours.sum() == pytest.approx(theirs.sum(), rel=0.08)
    undilated = build_connectome(tracts, labelled, dilate=0, **UNFILTERED).matrices["count"]
    np.testing.assert_array_equal(np.triu(undilated), theirs)


@pytest.mark.parametrize(("table", "cause"), [("freesurfer.txt", "FreeSurfer's table"), ("from0.tsv", "counts from 0")])
def test_a_table_with_other_numbers_is_refused(case, table, cause):
    with pytest.raises(InputError, match=f"does not fit nodes.nii.gz.*{cause}"):
        load_parcellation(case("wrong-names") / "nodes.nii.gz", case("wrong-names") / table)


def test_the_table_of_another_atlas_is_known_by_its_hemispheres(case, dataset):
    with pytest.raises(InputError, match="wrong hemisphere"):
        load_parcellation(case("wrong-names") / "nodes.nii.gz", dataset("hcp1065") / "CerebrA.txt")


def test_a_table_with_left_and_right_exchanged_is_refused(case, write_file):
    names = (case("wrong-names") / "right.txt").read_text()
    for left, right in (("-lh-", "-rh-"), ("Left", "Right")):
        names = names.replace(left, "\0").replace(right, left).replace("\0", right)
    with pytest.raises(InputError, match="84 regions in the wrong hemisphere"):
        load_parcellation(case("wrong-names") / "nodes.nii.gz", write_file(names, "exchanged.txt"))


@pytest.mark.parametrize("table", ["right.txt", None])
def test_a_lost_region_keeps_its_row(case, dataset, table):
    folder, tracts = case("wrong-names"), dataset("tractor_subject") / "streamlines/random.tck"
    whole, lost = (
        build_connectome(tracts, load_parcellation(folder / name, table and folder / table), plain=True)["count"]
        for name in ("nodes.nii.gz", "lost.nii.gz")
    )
    whole.iloc[30], whole.iloc[:, 30] = 0, 0
    assert lost.shape == (84, 84) and lost.equals(whole)


def test_freesurfers_lost_parcel_keeps_its_row_without_a_table(dataset, write_image):
    image = nibabel.load(dataset("tractor_subject") / "diffusion/parcellation.nii.gz")
    labels = image.get_fdata()
    whole, lost = (load_parcellation(write_image(np.where(labels == at, 0, labels))) for at in (0, 2032))
    assert lost.absent == {2032: "ctx-rh-frontalpole"} and lost.completed().names == whole.completed().names


@pytest.mark.slow
def test_a_brain_the_size_of_a_mouses_gives_the_same_network(dataset):
    tracts, regions = (
        load_tractogram(dataset("hcp1065") / "tracts.tck"),
        load_parcellation(dataset("hcp1065") / "CerebrA.nii.gz"),
    )
    shrink = np.diag([0.08, 0.08, 0.08, 1])
    small = replace(regions, grid=Grid(regions.grid.shape, shrink @ regions.grid.affine))
    full, mouse = (
        build_connectome(*pair, weights="count") for pair in ((tracts, regions), (tracts.transformed(shrink), small))
    )
    assert (full.steps.scale, mouse.steps.scale) == (1, 0.08)
    # Points that lie exactly between two voxels fall either way once they are rounded again.
    assert np.abs(full.matrices["count"] - mouse.matrices["count"]).sum() < 0.02 * full.matrices["count"].sum()


def test_a_few_small_regions_do_not_make_an_adults_brain_small(dataset):
    folder = dataset("tractor_subject")
    regions = load_parcellation(folder / "diffusion/parcellation.nii.gz")
    middle = np.pad(np.ones((24, 24, 20), bool), [(36, 36), (36, 36), (20, 20)])
    part = replace(regions, regions=np.where(middle, regions.regions, -1))
    assert brain_scale(part, TractSource(folder / "streamlines/random.tck")) == 1


def test_a_sparse_tractogram_keeps_its_streamlines_unless_a_cluster_size_is_given(dataset):
    folder = dataset("tractor_subject")
    given = folder / "streamlines/random.tck", load_parcellation(folder / "diffusion/parcellation.nii.gz")
    every, default, strict = (build_connectome(*given, weights="count", min_cluster=one).kept for one in (1, None, 3))
    assert strict < 0.5 * every and 0.9 * every < default <= every


def test_a_parcellation_that_was_never_registered_is_refused(dataset):
    folder = dataset("tractor_subject")
    given = folder / "streamlines/random.tck", load_parcellation(folder / "structural/parcellation.nii.gz")
    with pytest.raises(InputError, match=r"look shifted.*--allow-shift"):
        build_connectome(*given, weights="count")
    assert build_connectome(*given, weights="count", allow_shift=True).kept
