"""Scans, gradient tables and peaks as scanners and other programs write them."""

import itertools
import json
import shutil
import subprocess
from dataclasses import replace

import nibabel
import numpy as np
import pytest

import bayesfiber as bf
from bayesfiber.core.errors import InputError
from bayesfiber.core.geometry import lengths_mm
from bayesfiber.running import run
from bayesfiber.simulate.diffusion import GRID
from bayesfiber.tracking.diffusion import DiffusionScan, Gradients
from bayesfiber.tracking.quality import dropped_slices
from bayesfiber.tracking.reading import load_diffusion_scan

pytestmark = pytest.mark.usefixtures("notes")
mrtrix = pytest.mark.skipif(not shutil.which("dwi2tensor"), reason="MRtrix3 is not installed")


@pytest.fixture
def track(tmp_path, monkeypatch):
    """Gives the summary, with the methods paragraph."""
    monkeypatch.setattr(run, "render_page", lambda page, beside: page.methods)

    def tracked(path, **options):
        report = bf.run_track(path, tmp_path / "out", **{"count": 500, "force": True} | options).path
        return json.loads(report.with_name("summary.json").read_text()) | {"methods": report.read_text()}

    return tracked


def values(path):
    return nibabel.load(path).get_fdata()


@pytest.mark.parametrize("kept", [("bval", "bvec", "b"), ("bval", "bvec"), ("b",)])
def test_qsipreps_vectors_are_read_as_its_own_world_table_has_them(case, tmp_path, kept):
    (source,) = case("qsiprep").rglob("*dwi.nii.gz")
    stem = source.name.removesuffix("nii.gz")
    for suffix in ("nii.gz", *kept):
        (tmp_path / (stem + suffix)).symlink_to(source.with_name(stem + suffix))
    gradients, world = load_diffusion_scan(tmp_path / source.name).gradients, np.loadtxt(source.with_name(stem + "b"))
    weighted = ~gradients.unweighted
    np.testing.assert_allclose(np.abs((gradients.directions * world[:, :3]).sum(axis=1))[weighted], 1, atol=1e-4)


def test_a_preprocessed_scan_is_not_denoised_again(case, track):
    (source,) = case("qsiprep").rglob("*dwi.nii.gz")
    summary = track(source)
    assert summary["settings"]["denoise"] is False and "denoised" not in summary["methods"]
    assert summary["quality"]["gradient_axes"] == "as given"


def test_a_weak_shell_does_not_carry_the_tensor_alone(case, track, tmp_path):
    folder = case("low-shell")
    summary, truth = track(folder / "b200x6.nii.gz", denoise=False), values(folder / "true_fa.nii.gz")
    white = (truth > 0.2) & (values(tmp_path / "out/mask.nii.gz") > 0)
    assert values(tmp_path / "out/fa.nii.gz")[white].mean() == pytest.approx(truth[white].mean(), abs=0.03)
    assert "squares to all volumes" in summary["methods"]
    assert "b = 200 s" in track(folder / "b200x6.nii.gz", denoise=False, shells=200)["quality"]["tensor_volumes"]
    with pytest.raises(InputError, match="no shell at b = 700"):
        track(folder / "b200x6.nii.gz", shells=700)


def test_true_b_values_beside_short_vectors_are_not_scaled_again(case, track, tmp_path):
    track(case("scaled-vectors") / "both.nii.gz")
    inside = values(case("scaled-vectors") / "both_truth.nii.gz") == 2
    fa, md, ad, rd = (values(tmp_path / f"out/{name}.nii.gz")[inside] for name in ("fa", "md", "ad", "rd"))
    assert (fa.mean(), md.mean()) == (pytest.approx(0.65, abs=0.02), pytest.approx(0.8e-3, rel=0.03))
    np.testing.assert_allclose((ad + 2 * rd) / 3, md, rtol=1e-4)
    np.testing.assert_allclose(np.linalg.norm(values(tmp_path / "out/colour_fa.nii.gz")[inside], axis=1), fa, 1e-4)


@pytest.mark.parametrize("name", ["bruker", "infant"])
def test_small_and_unmyelinated_brains_are_tracked(case, track, name):
    summary = track(case("small-brains") / f"{name}.nii.gz")
    assert (summary["streamlines"]["kept"], summary["quality"]["faults"]) == (500, [])
    assert summary["settings"]["min_length_mm"] < (3 if name == "bruker" else 20)


def test_a_q_space_grid_raises_no_alarm_and_still_shows_a_true_drop_out():
    q = np.array(
        [one for one in itertools.product(range(-4, 5), repeat=3) if one >= (0, 0, 0) and np.dot(one, one) < 17]
    )
    bvals, directions = 250.0 * (q**2).sum(axis=1), q / np.maximum(np.linalg.norm(q, axis=1, keepdims=True), 1)
    decay = 0.6 * np.exp(-bvals * 1.7e-3 * directions[:, 0] ** 2) + 0.4 * np.exp(-bvals * 0.9e-3)
    signal = np.abs(1000 * decay + np.random.default_rng(0).normal(0, 10, (*GRID.shape, len(q)))).astype(np.float32)
    scan, mask = DiffusionScan(signal, GRID, Gradients(bvals, directions), GRID, np.eye(3)), np.ones(GRID.shape, bool)
    assert dropped_slices(scan, mask).empty
    darker = signal.copy()
    darker[:, :, 6, 40] *= 0.5
    assert dropped_slices(replace(scan, signal=darker), mask)[["volume", "slice"]].to_numpy().tolist() == [[40, 6]]


@pytest.mark.slow
@mrtrix
@pytest.mark.parametrize("name", ["canon_run-06", "prismapos_run-03", "prismasag_run-01", "toshiba_run-05"])
def test_a_turned_prone_sagittal_or_tilted_scan_has_the_fa_of_mrtrix(dataset, track, tmp_path, name):
    (scan,) = dataset("dcmqa_bids").rglob(f"sub-{name}_dwi.nii.gz")
    assert track(scan, denoise=False)["quality"]["gradient_axes"] == "as given"
    table = [scan.with_name(f"sub-{name}_dwi.{kind}") for kind in ("bvec", "bval")]
    mask = ["-mask", "out/mask.nii.gz", "-quiet"]
    subprocess.run(["dwi2tensor", scan, "dt.nii", "-fslgrad", *table, *mask], cwd=tmp_path, check=True)
    subprocess.run(["tensor2metric", "dt.nii", "-fa", "fa.nii", "-quiet"], cwd=tmp_path, check=True)
    inside = values(tmp_path / "out/mask.nii.gz") > 0
    theirs = np.nan_to_num(values(tmp_path / "fa.nii")).clip(0, 1)
    assert np.corrcoef(values(tmp_path / "out/fa.nii.gz")[inside], theirs[inside])[0, 1] > 0.99


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "name", "algorithm", "axes"),
    [
        ("tractseg_subject", "peaks.nii.gz", "auto", "world"),
        ("tractor_subject", "bedpostx", "auto", "FSL"),
        ("tractor_subject", "bedpostx", "probabilistic", "FSL"),
    ],
)
def test_peaks_are_followed_in_their_makers_axes(dataset, track, tmp_path, data, name, algorithm, axes):
    quality = track(dataset(data) / name, algorithm=algorithm, format="tck")["quality"]
    assert quality["vectors_read_in"].startswith(axes) and not quality["faults"]
    assert lengths_mm(bf.load_tractogram(tmp_path / "out/tracts.tck")).mean() > 40
