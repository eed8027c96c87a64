"""Bundles with fragments, strays and fans, under other programs' names and transforms."""

import json
import shutil
import subprocess
from dataclasses import replace

import nibabel
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

import bayesfiber as bf
from bayesfiber.along_tract.profiling import guides
from bayesfiber.along_tract.profiling.bundle_sets import BundleSource, load_bundles
from bayesfiber.along_tract.profiling.profiles import profile_bundles
from bayesfiber.along_tract.profiling.transforms import load_transform
from bayesfiber.core.image import Grid
from bayesfiber.core.warp import values_at
from bayesfiber.io.tractograms.bundle_names import bundle_name
from bayesfiber.running import run
from bayesfiber.shape.correspondence import agreement, matching_nodes

pytestmark = pytest.mark.usefixtures("notes")


@pytest.fixture
def qa(dataset):
    return dataset("hcp1065") / "qa_2mm.nii.gz"


@pytest.fixture
def profile(qa, tmp_path, monkeypatch):
    monkeypatch.setattr(run, "render_page", lambda page, beside: page.answer)

    def profiled(bundles, image=qa, **options):
        bf.run_profile(bundles, {"qa": image}, tmp_path / "out", force=True, **options)
        return pd.read_csv(tmp_path / "out/nodes.csv")["qa"].to_numpy()

    return profiled


def test_fragments_and_strays_do_not_move_a_profile(case, profile, tmp_path):
    folder = case("poor-bundles")
    whole = profile(folder / "whole.tck")
    np.testing.assert_allclose(profile(folder / "truncated.tck"), whole, rtol=0.05)
    assert np.abs(profile(folder / "truncated.tck", clean=False) / whole - 1).max() > 0.1
    lines = list(bf.load_tractogram(folder / "whole.tck"))
    strays = [line * [-1, 1, 1] for line in lines[:20]]
    bf.save_tractogram(bf.Tractogram.from_streamlines(lines + strays), tmp_path / "strays.tck")
    np.testing.assert_allclose(profile(tmp_path / "strays.tck"), whole, rtol=1e-6)


def test_every_streamline_of_a_fan_starts_at_its_deep_end(case):
    curves = matching_nodes(bf.load_tractogram(case("poor-bundles") / "fan.tck"), 20)
    from_putamen = np.linalg.norm(curves[:, [0, -1]] - [-24, 2, 2], axis=2)
    assert (from_putamen[:, 0] < from_putamen[:, 1]).all()


def test_a_thin_bundle_is_marked_and_has_empty_cells(case, profile, tmp_path):
    assert np.isnan(profile(case("poor-bundles") / "two.tck")).all()
    assert json.loads((tmp_path / "out/summary.json").read_text())["bundles"][0]["status"] == "too thin"
    assert np.isfinite(profile(case("poor-bundles") / "two.tck", min_streamlines=2)).all()
    copies = bf.Tractogram.from_streamlines(list(bf.load_tractogram(case("poor-bundles") / "two.tck")) * 30)
    bf.save_tractogram(copies, tmp_path / "copies.tck")
    assert np.isnan(profile(tmp_path / "copies.tck")).all()


def test_left_and_right_run_alike_in_a_shifted_brain(dataset, qa):
    folder, shift = dataset("hcp1065"), np.eye(4) + 40 * np.eye(4, k=3)
    bundles = load_bundles([folder / "tracts.tck"], folder / "bundles.csv")
    image = bf.load_scalar(qa)
    image = replace(image, grid=Grid(image.grid.shape, shift @ image.grid.affine))
    cores = profile_bundles({name: one.transformed(shift) for name, one in bundles.items()}, {"qa": image}).geometry
    pairs = [(name, name[:-1] + "R") for name in cores if name.endswith("L") and name[:-1] + "R" in cores]
    assert len(pairs) > 20
    assert all(agreement(cores[left][0] * [-1, 1, 1], cores[right][0]) > 0 for left, right in pairs)


def test_a_bundle_that_heads_sideways_runs_outwards_on_both_sides():
    line = np.linspace([10, 0, 0], [50, 10, 5], 9)
    for side in (-1, 1):
        curves = matching_nodes(bf.Tractogram.from_streamlines([line * [side, 1, 1]]), 5)
        assert curves[0, 0, 0] == pytest.approx(10 * side)


def test_afq_weights_are_inverse_mahalanobis_distances(case, profile, qa):
    path = case("poor-bundles") / "whole.tck"
    curves = matching_nodes(bf.load_tractogram(path), 100)
    expected = []
    for points in curves.swapaxes(0, 1):
        distances = cdist(points, [points.mean(axis=0)], "mahalanobis", VI=np.linalg.inv(np.cov(points.T)))[:, 0]
        expected.append(np.average(values_at(bf.load_scalar(qa, keep_zeros=True), points), weights=1 / distances))
    np.testing.assert_allclose(profile(path, afq_weights=True, clean=False, keep_zeros=True), expected, rtol=2e-3)


def test_a_bundle_streamed_past_its_sample_gives_the_profile_of_the_whole(case, qa, monkeypatch):
    paths, images = [case("poor-bundles") / "truncated.tck"], {"qa": bf.load_scalar(qa)}
    whole = profile_bundles(load_bundles(paths), images, jobs=1)
    monkeypatch.setattr(guides, "_SAMPLED", 50)
    streamed = profile_bundles(BundleSource(paths, chunk_points=700), images, jobs=2)
    pd.testing.assert_frame_equal(streamed.means, whole.means, rtol=0.01)
    assert streamed.bundles["streamlines"].item() == 85


def test_pyafqs_bundles_are_split_by_their_numbers_and_named_by_the_json(case, tmp_path):
    (path,) = case("pyafq").glob("*.trk")
    numbers = nibabel.streamlines.load(path).tractogram.data_per_streamline["bundle"]
    named = json.loads(path.with_suffix(".json").read_text())["bundle_ids"]
    assert {name: len(one) for name, one in load_bundles([path]).items()} == {
        name: (numbers == number).sum() for name, number in named.items()
    }
    with pytest.raises(bf.InputError, match="json beside it"):
        load_bundles([shutil.copy(path, tmp_path)])
    assert [list(load_bundles([folder])) for folder in (case("pyafq") / "runs").iterdir()] == [["LeftArcuate"]] * 2


@pytest.mark.parametrize(
    ("file", "name"),
    [
        (
            "sub-A_acq-1_coordsys-RASMM_trkmethod-probCSD_recogmethod-AFQ_desc-LeftArcuate_tractography.trk",
            "LeftArcuate",
        ),
        ("sub-A_space-T1w_bundle-Association_ArcuateFasciculusL_streamlines.tck.gz", "Association_ArcuateFasciculusL"),
        ("sub-A_space-T1w_desc-preproc_bundle-Fornix_streamlines.tck.gz", "Fornix"),
        ("sub-01_ses-2_CST_left.tck", "CST_left"),
        ("CST_left.tck", "CST_left"),
    ],
)
def test_a_bundles_name_says_nothing_of_its_scan(tmp_path, file, name):
    assert bundle_name(tmp_path / file) == name


def test_mrtrixs_matrix_maps_the_other_way_and_a_reversed_one_is_refused(case, profile):
    folder = case("converted-flirt")
    given = folder / "cst.tck", folder / "subject.nii.gz"
    truth = profile(*given, transform=folder / "truth.txt")
    np.testing.assert_allclose(profile(*given, transform=folder / "converted.txt"), truth, rtol=1e-4)
    with pytest.raises(bf.InputError, match=r"other way.*Leave out --invert-transform"):
        profile(*given, transform=folder / "converted.txt", invert_transform=True)


@pytest.mark.skipif(not shutil.which("transformconvert"), reason="MRtrix3 is not installed")
def test_flirt_and_ants_matrices_are_read_as_mrtrix_converts_them(tmp_path, write_image):
    turn = Rotation.from_rotvec([0.1, -0.2, 0.15]).as_matrix() * [1.1, 0.9, 1]
    grids = Grid((8, 9, 10), np.diag([2, 3, 4, 1.0])), Grid((7, 6, 5), np.diag([-3, 2, 1, 1.0]) + 9 * np.eye(4, k=3))
    images = [write_image(np.ones(grid.shape), f"{at}.nii", grid.affine) for at, grid in enumerate(grids)]
    np.savetxt(tmp_path / "flirt.txt", np.r_[np.c_[turn, [5, -4, 3]], [[0, 0, 0, 1]]], "%f  " * 4)
    terms, centre = np.r_[turn.ravel(), 5, -4, 3], [10.0, -20, 30]
    (tmp_path / "ants.txt").write_text(
        "#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_double_3_3\n"
        f"Parameters: {' '.join(map(str, terms))}\nFixedParameters: {' '.join(map(str, centre))}\n"
    )
    binary = {"AffineTransform_double_3_3": terms, "fixed": centre}
    savemat(tmp_path / "0GenericAffine.mat", binary, format="4", oned_as="column")
    for name, arguments in (
        ("flirt.txt", ["flirt.txt", *images, "flirt_import"]),
        ("ants.txt", ["ants.txt", "itk_import"]),
        ("0GenericAffine.mat", ["ants.txt", "itk_import"]),
    ):
        subprocess.run(["transformconvert", *arguments, "mrtrix.txt", "-quiet", "-force"], cwd=tmp_path, check=True)
        backward = np.loadtxt(tmp_path / "mrtrix.txt")
        np.testing.assert_allclose(
            load_transform(tmp_path / name, False, "auto", *grids).matrix @ backward, np.eye(4), atol=1e-4
        )
        np.testing.assert_allclose(
            load_transform(tmp_path / name, True, "auto", *grids[::-1]).matrix, backward, atol=1e-4
        )


def test_freesurfers_matrix_takes_its_source_to_its_destination(write_file):
    volume = (
        "valid = 1\nfilename = a.mgz\nvolume = 9 9 9\nvoxelsize = 1 1 1\nxras = 1 0 0\nyras = 0 1 0\nzras = 0 0 1\n"
    )
    path = write_file(
        "type = 1\nnxforms = 1\nmean = 0 0 0\nsigma = 1\n1 4 4\n1 0 0 5\n0 1 0 6\n0 0 1 7\n0 0 0 1\n"
        f"src volume info\n{volume}cras = 0 0 0\ndst volume info\n{volume}cras = 0 0 0\n",
        "a.lta",
    )
    np.testing.assert_allclose(load_transform(path)(np.zeros(3)), [5, 6, 7], atol=1e-5)


@pytest.mark.parametrize("field", ["zero", "nantop"])
def test_nodes_where_a_field_is_blank_are_missing_and_the_rest_are_right(case, profile, field):
    folder = case("zero-warp")
    whole, partial = (profile(folder / "cst.tck", transform=folder / f"{name}.nii.gz") for name in ("whole", field))
    known = np.isfinite(partial)
    assert 50 < known.sum() < 100
    np.testing.assert_allclose(partial[known], whole[known], rtol=0.02)
