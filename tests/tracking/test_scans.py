import json
import shutil
import subprocess
from dataclasses import replace

import nibabel
import numpy as np
import pytest
from typer.testing import CliRunner

from bayesfiber.cli import app
from bayesfiber.core.errors import InputError
from bayesfiber.core.geometry import resample
from bayesfiber.core.notes import collect_notes
from bayesfiber.io.images.files import load_image
from bayesfiber.io.tractograms.files import load_tractogram
from bayesfiber.running import run
from bayesfiber.simulate.diffusion import GRID, simulate_phantom, spread_directions
from bayesfiber.tracking.axes import TableChange, check_axes
from bayesfiber.tracking.conventions import table_axes
from bayesfiber.tracking.denoising import denoise
from bayesfiber.tracking.diffusion import DiffusionScan, Gradients
from bayesfiber.tracking.inspection import inspect
from bayesfiber.tracking.landmarks import landmark_fibers
from bayesfiber.tracking.odfs import fiber_odfs, generalised_fa, odf_shell
from bayesfiber.tracking.preparation import brain_mask, region_on_grid
from bayesfiber.tracking.quality import dropped_slices
from bayesfiber.tracking.reading import as_stored, load_diffusion_scan, load_region
from bayesfiber.tracking.tensors import fit_tensors, tensor_volumes


def track(*arguments):
    return CliRunner().invoke(app, ["track", *map(str, arguments)])


@pytest.fixture
def no_page(monkeypatch):
    """Drawing is most of a small run's cost; the test on the real scan draws."""
    monkeypatch.setattr(run, "render_page", lambda page, beside: page.answer)


def scan_of(phantom):
    gradients = Gradients(phantom.bvals, phantom.directions)
    return DiffusionScan(phantom.signal.astype(np.float32), GRID, gradients, GRID, table_axes(GRID))


@pytest.fixture(scope="module")
def real(dataset):
    folder = dataset("tractor_dwi12")
    scan = load_diffusion_scan(folder / "data.nii.gz")
    return folder, scan, fit_tensors(scan, region_on_grid(load_region(folder / "mask.nii.gz"), scan.grid, "scan"), 1)


@pytest.fixture(scope="module")
def phantom(tmp_path_factory):
    folder = tmp_path_factory.mktemp("phantom")
    made = simulate_phantom(np.random.default_rng(0), directions=30)
    made.save(folder / "a")
    return folder, made


def fa_correlation(real, path):
    _, scan, tensors = real
    definite = as_stored(tensors.definite, scan.stored).data > 0
    return np.corrcoef(as_stored(tensors.fa, scan.stored).data[definite], load_image(path).data[definite])[0, 1]


def test_fa_agrees_with_the_given_map_and_is_clipped_elsewhere(real):
    folder, _, tensors = real
    assert fa_correlation(real, folder / "dti_FA.nii.gz") > 0.99
    assert (tensors.fa.min(), tensors.fa.max()) == (0, 1)
    assert not tensors.definite[tensors.fa == 1].any()


@pytest.mark.skipif(not shutil.which("dwi2tensor"), reason="MRtrix3 is not installed")
def test_fa_agrees_with_mrtrix(real, tmp_path):
    table = ["-fslgrad", "bvecs", "bvals", "-mask", "mask.nii.gz", "-quiet"]
    subprocess.run(["dwi2tensor", "data.nii.gz", tmp_path / "dt.mif", *table], cwd=real[0], check=True)
    subprocess.run(["tensor2metric", "dt.mif", "-fa", "fa.nii", "-quiet"], cwd=tmp_path, check=True)
    assert fa_correlation(real, tmp_path / "fa.nii") > 0.99


def test_a_real_scan_stored_another_way_gives_the_same_tracts_and_its_landmarks(real, tmp_path):
    folder, scan, tensors = real
    # ARI has a positive determinant, so FSL's first axis runs against its first voxel axis.
    image = nibabel.load(folder / "data.nii.gz").as_reoriented([[1, -1], [0, 1], [2, -1]])
    assert nibabel.aff2axcodes(image.affine) == ("A", "R", "I")
    image.to_filename(tmp_path / "dwi.nii")
    left, front, up = np.loadtxt(folder / "bvecs")
    np.savetxt(tmp_path / "bvecs", np.column_stack([-front, -left, -up]))
    common = "--bvals", folder / "bvals", "--no-denoise", "--count", 5000, "--jobs", 1
    for name, dwi in (("a", folder / "data.nii.gz"), ("b", tmp_path / "dwi.nii")):
        assert track(dwi, *common, "-o", tmp_path / name).exit_code == 0
    first, second = (load_tractogram(tmp_path / name / "tracts.trx") for name in "ab")
    np.testing.assert_array_equal(first.offsets, second.offsets)
    np.testing.assert_allclose(first.points, second.points, atol=1e-3)
    np.testing.assert_array_equal(nibabel.load(tmp_path / "b" / "fa.nii.gz").affine, image.affine)
    brain = np.argwhere(tensors.mask) @ scan.grid.affine[:3, :3].T + scan.grid.affine[:3, 3]
    assert min(picked.sum() for picked in landmark_fibers(resample(first, 5), brain).values()) > 50
    assert json.loads((tmp_path / "a" / "summary.json").read_text())["quality"]["faults"] == []


@pytest.mark.parametrize(
    ("change", "words"),
    [
        *((TableChange(flipped=axis), f"the {'xyz'[axis]} axis is flipped") for axis in range(3)),
        (TableChange((0, 2, 1)), "the y and z axes are swapped"),
    ],
)
def test_a_wrong_axis_of_a_real_scan_is_named(real, change, words):
    _, scan, tensors = real
    wrong = change.applied(scan)
    core = tensors.mask & (tensors.fa > 0.2)
    assert (
        str(check_axes(fit_tensors(wrong, core, 1).weighted_directions(), scan.grid, scan.table_axes).needed) == words
    )


def test_drop_out_is_found_where_it_was_planted_and_nowhere_else(real):
    _, scan, tensors = real
    assert dropped_slices(scan, tensors.mask).empty
    signal = scan.signal.copy()
    signal[:, :, 11, 5] *= 0.6
    found = dropped_slices(replace(scan, signal=signal), tensors.mask)
    assert found.to_numpy().tolist() == [[5, 2, 11, pytest.approx(0.4, abs=0.05)]]


def test_the_mask_overlaps_the_given_one(real):
    ours, theirs = brain_mask(real[1]), real[2].mask
    assert 2 * (ours & theirs).sum() / (ours.sum() + theirs.sum()) > 0.9


def test_a_table_in_another_order_is_noticed(phantom):
    scan = scan_of(phantom[1])
    mask, (bvals, directions) = brain_mask(scan), (phantom[1].bvals, phantom[1].directions)
    shuffled = replace(
        scan, gradients=Gradients(bvals, np.r_[directions[:2], np.random.default_rng(0).permutation(directions[2:])])
    )
    with collect_notes():
        assert "may not match" in inspect(shuffled, mask, "trust", "bvals", "bvecs").faults[0]
    with pytest.raises(InputError, match="barely explain"):
        inspect(shuffled, mask, "check", "bvals", "bvecs")
    backwards = replace(scan, gradients=Gradients(bvals[::-1], directions[::-1]))
    with pytest.raises(InputError, match=r"as bright as b = 0 \(0, 1"):
        inspect(backwards, mask, "check", "bvals", "bvecs")


def test_denoising_brings_the_signal_nearer_the_truth():
    noisy, clean = (scan_of(simulate_phantom(np.random.default_rng(0), snr=snr)) for snr in (20, 1e6))
    mask = np.zeros(GRID.shape, bool)
    mask[2:9, 8:16, 4:10] = True
    given, threaded = noisy.signal.copy(), replace(noisy, signal=noisy.signal.copy())
    denoise(noisy, mask, 1)
    denoise(threaded, mask, 3)
    assert np.std((noisy.signal - clean.signal)[mask]) < 0.5 * np.std((given - clean.signal)[mask])
    np.testing.assert_array_equal(noisy.signal[~mask], given[~mask])
    np.testing.assert_array_equal(noisy.signal, threaded.signal)


def test_tensors_and_odfs_recover_known_fibers_from_two_shells():
    directions = np.r_[np.zeros((1, 3)), spread_directions(30), spread_directions(60)]
    gradients = Gradients(np.r_[0, np.full(30, 1000.0), 3000 + 5.0 * (np.arange(60) % 3)], directions)
    fibers = np.array([[0.6, 0.8, 0], [-0.48, 0.36, 0.8]])
    each = 100 * np.exp(-gradients.bvals * (0.3e-3 + 1.4e-3 * (fibers @ directions.T) ** 2))
    signal = np.tile(each[0], (3, 3, 3, 1))
    signal[0, 0, 0], signal[2, 2, 2] = [0.6, 0.4] @ each, 100 * np.exp(-gradients.bvals * 1e-3)
    scan, mask = DiffusionScan(signal.astype(np.float32), GRID, gradients, GRID, np.eye(3)), np.ones((3, 3, 3), bool)
    assert (len(tensor_volumes(gradients)), len(odf_shell(gradients))) == (31, 60)
    tensors = fit_tensors(scan, mask)
    assert tensors.fa[1, 1, 1] == pytest.approx(1.4 / np.sqrt(1.7**2 + 2 * 0.3**2), abs=1e-4)
    assert tensors.md[1, 1, 1] == pytest.approx(2.3e-3 / 3, rel=1e-4)
    gfa = generalised_fa(scan, mask)
    assert gfa[2, 2, 2] < 0.01 < 0.05 < gfa[0, 0, 0] < gfa[1, 1, 1]
    peaks = fiber_odfs(scan, tensors, mask).peaks()[0]
    assert (np.abs((peaks[:2] * fibers).sum(axis=1)) > np.cos(np.radians(4))).all()
    assert not peaks[2].any()


@pytest.mark.parametrize("algorithm", ["auto", "probabilistic"])
def test_regions_select_one_bundle(phantom, tmp_path, no_page, algorithm):
    folder, made = phantom
    regions = "--include", f"{folder}/a_dseg.nii.gz:3", "--include", f"{folder}/a_dseg.nii.gz:4"
    result = track(folder / "a_dwi.nii.gz", "--no-denoise", "--algorithm", algorithm, *regions, "-o", tmp_path / "out")
    assert result.exit_code == 0, result.output
    tracts = load_tractogram(tmp_path / "out" / "tracts.trx")
    assert len(tracts) == 500
    assert np.quantile(np.linalg.norm(tracts.points[:, None] - made.cores["left"][::4], axis=2).min(axis=1), 0.95) < 4.5


def test_a_flipped_table_is_refused_by_name_or_fixed(phantom, tmp_path, no_page):
    folder, made = phantom
    np.savetxt(tmp_path / "flipped", np.loadtxt(folder / "a_dwi.bvec") * [[1], [-1], [1]])
    common = folder / "a_dwi.nii.gz", "--bvecs", tmp_path / "flipped", "--no-denoise", "-o", tmp_path / "out"
    refused = track(*common)
    assert (refused.exit_code, (tmp_path / "out").exists()) == (2, False)
    assert "the y axis is flipped" in refused.output
    assert track(*common, "--gradients", "fix", "--algorithm", "fact", "--count", 200).exit_code == 0
    ends = made.labels.ravel()[GRID.flat_index(load_tractogram(tmp_path / "out" / "tracts.trx").ends.reshape(-1, 3))]
    assert (ends > 0).mean() > 0.6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--step", "0"], "--step is 0"),
        (["--min-length", "300"], "--min-length"),
        (["--algorithm", "fast"], "Choose among"),
        (["--min-gfa", "0.9"], "lower --min-fa or --min-gfa"),
        (["--min-length", "200", "--max-seeds", "50", "--algorithm", "fact"], "shorter than 200 mm"),
    ],
)
def test_impossible_settings_are_explained(phantom, tmp_path, options, message):
    result = track(phantom[0] / "a_dwi.nii.gz", "--no-denoise", *options, "-o", tmp_path / "out")
    assert result.exit_code == 2
    assert message in result.output
