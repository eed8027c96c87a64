import shutil
import subprocess

import nibabel
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nibabel import orientations
from scipy.spatial.transform import Rotation

from bayesfiber.core.errors import InputError
from bayesfiber.core.image import Grid
from bayesfiber.core.notes import collect_notes
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.io.tractograms.files import save_tractogram
from bayesfiber.io.tractograms.trx_writer import save_trx_stream
from bayesfiber.simulate.diffusion import spread_directions
from bayesfiber.tracking.gradients import read_gradients
from bayesfiber.tracking.reading import as_stored, load_diffusion_scan, load_region

pytestmark = pytest.mark.usefixtures("notes")

BVALS = np.r_[0, np.full(8, 1000.0)]
VECTORS = np.r_[np.zeros((1, 3)), spread_directions(8)]
LAS, RAS = (Grid((4, 5, 6), np.diag([x, 2, 3, 1.0])) for x in (-2, 2))


def text(rows, between=" ", end="\n"):
    return "".join(between.join(f"{value:.6f}" for value in row) + end for row in np.atleast_2d(rows))


def read(folder, bvals=None, bvecs=None, grid=LAS, encoding="utf-8"):
    (folder / "bvals").write_bytes((bvals or text(BVALS)).encode(encoding))
    (folder / "bvecs").write_bytes((bvecs or text(VECTORS.T)).encode(encoding))
    with collect_notes() as ledger:
        return *read_gradients(folder / "bvals", folder / "bvecs", grid, len(BVALS), "dwi.nii")[:2], ledger.lines()


def changed(array, at, value):
    array = array.copy()
    array[at] = value
    return array


@pytest.mark.parametrize(
    "form",
    [
        {},
        {"bvecs": text(VECTORS), "bvals": text(BVALS[:, None])},
        {"bvals": text(changed(BVALS, 0, 5)), "bvecs": text(changed(VECTORS, 0, [1, 0, 0]).T)},
        {"bvecs": text(changed(VECTORS, 0, np.nan).T)},
        {"bvecs": text(VECTORS.T, "\t", "\r\n"), "encoding": "utf-16"},
        {"bvecs": "x,y,z\n" + text(VECTORS, ","), "bvals": "0,1000,1000,1000,1000,1000,1000,1000,1000"},
        {"bvecs": "# exported\n" + text(VECTORS.T, ";").replace(".", ",") + "\n\n", "encoding": "utf-8-sig"},
        {"grid": RAS},
        dict.fromkeys(("bvals", "bvecs"), "# command_history\n" + text(np.c_[VECTORS * [-1, 1, 1], BVALS])),
    ],
)
def test_every_form_of_a_table_gives_the_same_world_directions(tmp_path, form):
    gradients, _, _ = read(tmp_path, **form)
    np.testing.assert_array_equal(gradients.bvals, BVALS)
    np.testing.assert_allclose(gradients.directions, VECTORS * [-1, 1, 1], atol=1e-5)


@pytest.mark.parametrize(
    ("form", "message"),
    [
        ({"bvals": text(BVALS[:-1])}, "8 b-values for 9 volumes"),
        ({"bvecs": text(VECTORS[:-1])}, "8 b-vectors for 9 volumes"),
        ({"bvals": text(VECTORS.T)}, "Is it the b-vectors"),
        ({"bvals": text(BVALS / 1000)}, "s/mm²"),
        ({"bvals": text(BVALS + 500)}, "b near 0"),
        ({"bvecs": text(VECTORS * [1, 1, 0])}, "cannot determine a tensor"),
        ({"bvecs": text(np.roll(VECTORS, 3, axis=0))}, "order of the volumes"),
        ({"bvecs": text(changed(VECTORS, (2, 1), np.nan))}, "volume 2"),
        ({"bvecs": text(VECTORS) + "1 0\n"}, "equal length"),
        ({"bvals": "0 1000 l000"}, "'l000'"),
    ],
)
def test_a_table_that_cannot_be_right_is_refused_with_its_cause(tmp_path, form, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, **form)


def test_short_vectors_scale_b_and_a_trace_volume_is_left_out(tmp_path):
    gradients, used, notes = read(tmp_path, bvecs=text(changed(changed(VECTORS, 8, 0), 1, VECTORS[1] / 2)))
    assert used.tolist() == list(range(8))
    np.testing.assert_allclose(gradients.bvals[:3], [0, 250, 1000], rtol=1e-4)
    assert "squared length" in notes[0]


@pytest.mark.skipif(not shutil.which("mrinfo"), reason="MRtrix3 is not installed")
@pytest.mark.parametrize("handedness", [1, -1])
def test_directions_of_an_oblique_scan_equal_mrtrix(tmp_path, handedness):
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_rotvec([1.2, 0.4, -0.9]).as_matrix() * [2, 3 * handedness, 4]
    nibabel.Nifti1Image(np.ones((4, 5, 6, 9), np.float32), affine).to_filename(tmp_path / "dwi.nii")
    read(tmp_path)
    theirs = subprocess.check_output(["mrinfo", "dwi.nii", "-fslgrad", "bvecs", "bvals", "-dwgrad"], cwd=tmp_path)
    ours = load_diffusion_scan(tmp_path / "dwi.nii").gradients.directions
    np.testing.assert_allclose(ours, np.array(theirs.split(), float).reshape(-1, 4)[:, :3], atol=1e-4)


@given(st.permutations(range(3)), st.tuples(*[st.sampled_from([1, -1])] * 3))
def test_maps_return_to_any_stored_voxel_order(tmp_path_factory, order, signs):
    folder = tmp_path_factory.mktemp("scan")
    values = np.arange(4 * 5 * 6 * 9, dtype=np.float32).reshape(4, 5, 6, 9)
    image = nibabel.Nifti1Image(values, RAS.affine).as_reoriented(np.column_stack([order, signs]))
    image.to_filename(folder / "dwi.nii")
    read(folder)
    scan = load_diffusion_scan(folder / "dwi.nii")
    assert orientations.aff2axcodes(scan.grid.affine) == ("R", "A", "S")
    np.testing.assert_array_equal(scan.signal, values)
    np.testing.assert_array_equal(as_stored(scan.signal[..., 0], scan.stored).data, image.get_fdata()[..., 0])


def test_a_region_can_be_some_labels_of_an_image(tmp_path):
    labels = np.arange(120, dtype=np.int16).reshape(RAS.shape) % 5
    nibabel.Nifti1Image(labels, RAS.affine).to_filename(tmp_path / "labels.nii")
    np.testing.assert_array_equal(load_region(f"{tmp_path}/labels.nii:1,3").data, np.isin(labels, [1, 3]))
    with pytest.raises(InputError, match="label 7"):
        load_region(f"{tmp_path}/labels.nii:7")


def test_a_streamed_trx_has_the_bytes_of_one_written_whole(tmp_path):
    rng = np.random.default_rng(0)
    tracts = Tractogram.from_streamlines(rng.normal(size=(size, 3)) for size in (2, 9, 4, 5))
    save_trx_stream((tracts.select(part) for part in (slice(1), slice(0), slice(1, 4))), RAS, tmp_path / "a.trx")
    save_tractogram(Tractogram(tracts.points, tracts.offsets, tracts.index, 4, grid=RAS), tmp_path / "b.trx")
    assert (tmp_path / "a.trx").read_bytes() == (tmp_path / "b.trx").read_bytes()
