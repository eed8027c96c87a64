import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bayesfiber.core.errors import InputError
from bayesfiber.core.image import Image
from bayesfiber.io.images.files import load_image, load_scalar, save_image
from bayesfiber.io.images.parcellations import load_parcellation


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "A.NII.GZ", "a.mgz"])
@pytest.mark.parametrize("turn", [[[0, 1], [1, 1], [2, 1]], [[2, -1], [0, 1], [1, -1]]])
def test_any_format_and_orientation_gives_the_same_world(write_image, oblique, name, turn):
    data = np.random.default_rng(0).integers(1, 50, oblique.shape).astype(np.float32)
    turned = nibabel.Nifti1Image(data, oblique.affine).as_reoriented(np.array(turn))
    path = write_image(np.asarray(turned.dataobj), name, turned.affine)
    centres = nibabel.affines.apply_affine(oblique.affine, np.argwhere(data))
    image, parcellation = load_image(path), load_parcellation(path)
    assert image.data.flags.c_contiguous and parcellation.regions.flags.c_contiguous
    assert_array_equal(image.data.ravel()[image.grid.flat_index(centres)], data.ravel())
    regions = parcellation.regions.ravel()[parcellation.grid.flat_index(centres)]
    assert_array_equal(parcellation.ids[regions], data.ravel())


def test_one_volume_in_four_dimensions_is_an_image_and_two_are_not(write_image):
    assert load_image(write_image(np.ones((2, 3, 4, 1)))).data.shape == (2, 3, 4)
    with pytest.raises(InputError, match="2 volumes"):
        load_image(write_image(np.ones((2, 3, 4, 2))))


def test_nan_infinity_and_zeros_are_missing_in_a_scalar(write_image, notes):
    path = write_image(np.array([0, np.nan, np.inf, 0.5]).reshape(1, 2, 2))
    assert_array_equal(load_image(path).data.ravel(), [0, np.nan, np.nan, 0.5])
    assert_array_equal(load_scalar(path, keep_zeros=True).data.ravel(), [0, np.nan, np.nan, 0.5])
    assert_array_equal(load_scalar(path).data.ravel(), [np.nan, np.nan, np.nan, 0.5])
    assert "exactly 0 (25%)" in notes()


def test_a_binary_map_keeps_its_zeros_and_an_empty_one_is_refused(write_image):
    assert load_scalar(write_image(np.eye(2)[None])).data.mean() == 0.5
    with pytest.raises(InputError, match="every voxel"):
        load_scalar(write_image(np.zeros((2, 2, 2))))


def test_round_trip(tmp_path, oblique):
    image = Image(np.random.default_rng(0).random(oblique.shape, np.float32), oblique)
    save_image(image, tmp_path / "a.nii.gz")
    assert_array_equal(nibabel.load(tmp_path / "a.nii.gz").get_fdata(), image.data)
    assert_allclose(load_image(tmp_path / "a.nii.gz").grid.affine, oblique.affine, atol=1e-5)
    with pytest.raises(InputError, match="--force"):
        save_image(image, tmp_path / "a.nii.gz")


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "a.mgz"])
@pytest.mark.parametrize("kept", [0, 0.01, 0.5, 0.95])
def test_a_truncated_image_is_refused(write_image, name, kept):
    path = write_image(np.random.default_rng(0).random((9, 9, 9), np.float32), name)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(InputError, match=name):
        load_image(path)


def test_a_flipped_bit_in_a_gzipped_image_is_refused(write_image):
    path = write_image(np.random.default_rng(0).integers(0, 256, (40, 40, 40), np.uint8))
    data = bytearray(path.read_bytes())
    data[40_000] ^= 1
    path.write_bytes(data)
    with pytest.raises(InputError, match="damaged"):
        load_image(path)


@pytest.mark.parametrize(("qform", "sform", "said"), [(0, 0, "no orientation"), (1, 1, "left and right")])
def test_a_doubtful_orientation_is_noted(tmp_path, notes, qform, sform, said):
    image = nibabel.Nifti1Image(np.ones((2, 2, 2)), None)
    image.header.set_qform(np.diag([-1, 1, 1, 1]), qform)
    image.header.set_sform(np.eye(4), sform)
    image.to_filename(tmp_path / "a.nii")
    load_image(tmp_path / "a.nii")
    assert said in notes()
