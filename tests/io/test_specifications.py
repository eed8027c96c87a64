"""Corners of the formats' own definitions, each of which a reader could pass over in silence."""

import zipfile
from dataclasses import replace

import nibabel
import numpy as np
import pytest
from nibabel.orientations import axcodes2ornt, ornt_transform
from nibabel.streamlines import Field, TrkFile
from numpy.testing import assert_allclose, assert_array_equal

from bayesfiber import InputError, Tractogram, load_tractogram, save_tractogram
from bayesfiber.along_tract.profiling.transforms import load_transform
from bayesfiber.along_tract.tables.profiles import bids_ids
from bayesfiber.cohort.bids import find_bids_scans
from bayesfiber.core.image import Grid
from bayesfiber.io.images.files import load_image
from bayesfiber.io.tractograms.streams import spool_in


@pytest.mark.parametrize("size_mm", [1, 2])
def test_a_trk_affine_that_lacks_the_voxel_sizes_is_noted(tmp_path, lines, notes, size_mm):
    header = {Field.VOXEL_SIZES: (size_mm,) * 3, Field.VOXEL_TO_RASMM: np.eye(4), Field.VOXEL_ORDER: "RAS"}
    TrkFile(nibabel.streamlines.Tractogram(lines, affine_to_rasmm=np.eye(4)), header).save(tmp_path / "a.trk")
    assert_allclose(load_tractogram(tmp_path / "a.trk").points, np.concatenate(lines), atol=1e-4)
    assert ("placeholder" in notes()) == (size_mm == 2)


@pytest.mark.parametrize("order", ["RAS", "LPS", "LIA", "PRS", "ASL"])
def test_a_blank_trk_points_as_its_voxel_order_says(tmp_path, lines, order):
    ras = nibabel.Nifti1Image(np.zeros((10, 20, 30), np.uint8), np.diag([1, 2, 3, 1]))
    image = ras.as_reoriented(ornt_transform(axcodes2ornt("RAS"), axcodes2ornt(order)))
    tracts = replace(Tractogram.from_streamlines(lines), grid=Grid(image.shape, image.affine))
    save_tractogram(tracts, path := tmp_path / "a.trk")
    data = path.read_bytes()
    path.write_bytes(data[:440] + bytes(64) + data[504:])
    assert_allclose(load_tractogram(path).points, tracts.points, atol=1e-4)


@pytest.mark.parametrize(("order", "size", "noted"), [("LPS", 9, False), ("ASL", 9, True), ("LPS", 0, True)])
def test_a_trk_voxel_order_that_no_known_flip_reconciles_is_noted(tmp_path, lines, notes, order, size, noted):
    header = {Field.DIMENSIONS: (size,) * 3, Field.VOXEL_TO_RASMM: np.eye(4), Field.VOXEL_ORDER: order}
    TrkFile(nibabel.streamlines.Tractogram(lines, affine_to_rasmm=np.eye(4)), header).save(tmp_path / "a.trk")
    assert_allclose(load_tractogram(tmp_path / "a.trk").points, np.concatenate(lines), atol=1e-4)
    assert ("its affine's is RAS" in notes()) == noted


def test_two_trx_arrays_of_one_name_are_refused(tmp_path, lines):
    save_tractogram(Tractogram.from_streamlines(lines), tmp_path / "a.trx")
    with zipfile.ZipFile(tmp_path / "a.trx", "a") as archive:
        # The part before the type is a width, so both groups are called "cluster".
        archive.writestr("groups/cluster.1.uint32", np.uint32([0, 1]).tobytes())
        archive.writestr("groups/cluster.2.uint32", np.uint32([2, 3]).tobytes())
    with pytest.raises(InputError, match="two of its arrays are called 'cluster'"):
        load_tractogram(tmp_path / "a.trx")


def test_legacy_vtk_may_name_its_integers_by_their_bits(write_file):
    text = (
        "# vtk DataFile Version 5.1\nSPACE=RAS\nASCII\nDATASET POLYDATA\nPOINTS 2 float\n0 0 0 1 2 3\nLINES 2 2\n"
        "OFFSETS vtktypeint32\n0 2\nCONNECTIVITY vtktypeuint32\n1 0\nCELL_DATA 1\nFIELD f 1\nid 1 1 vtktypeuint16\n7\n"
    )
    tracts = load_tractogram(write_file(text, "a.vtk"))
    assert_array_equal(tracts[0], [[1, 2, 3], [0, 0, 0]])
    assert tracts.per_streamline["id"].item() == 7


def vtk_with(section, binary):
    """One line of two points, with a section of point data before the array ``last``."""

    def numbers(values, kind):
        return np.array(values, kind).tobytes() if binary else " ".join(map(str, values)).encode()

    parts = [b"# vtk DataFile Version 4.2\nSPACE=RAS", b"BINARY" if binary else b"ASCII", b"DATASET POLYDATA"]
    parts += [b"POINTS 2 float", numbers(range(6), ">f4"), b"LINES 1 3", numbers([2, 0, 1], ">i4"), b"POINT_DATA 2"]
    return b"\n".join([*parts, section, b"FIELD f 1\nlast 1 2 int", numbers([7, 8], ">i4"), b""])


@pytest.mark.parametrize(
    ("section", "binary"),
    [
        (b"VECTORS v float\n0 1 2 3 4 5\nMETADATA\nCOMPONENT_NAMES\n\n\nz\nINFORMATION 0\n", False),
        (b"FIELD f 1\nkept 1 2 bit\n1 0", False),
        (b"SCALARS kept bit 5\nLOOKUP_TABLE default\n\xb4\x40", True),
        (b"PEDIGREE_IDS name string\na\nb", False),
        (b"PEDIGREE_IDS name string\n\xc1a\xc1b", True),
        (b"FIELD f 1\nany 1 2 variant\n6 1\n13 a%20b", True),
        (b"EDGE_FLAGS edge unsigned_char\n0 1", False),
    ],
)
def test_legacy_vtk_is_read_past_its_rarer_sections(write_file, section, binary):
    tracts = load_tractogram(write_file(vtk_with(section, binary), "a.vtk"))
    assert tracts.per_point["last"].ravel().tolist() == [7, 8]


@pytest.mark.parametrize(("stored", "binary"), [(b"0.0117647 1", False), (b"\x03\xff", True)])
def test_vtk_scalars_of_one_byte_are_the_same_in_text_and_binary(write_file, stored, binary):
    tracts = load_tractogram(write_file(vtk_with(b"COLOR_SCALARS label 1\n" + stored, binary), "a.vtk"))
    assert tracts.per_point["label"].ravel().tolist() == [3, 255]


@pytest.mark.parametrize("unit", ["mm", "unknown", "micron", "meter"])
def test_a_nifti_unit_other_than_millimetres_is_noted(tmp_path, notes, unit):
    image = nibabel.Nifti1Image(np.ones((2, 2, 2), np.float32), np.eye(4))
    image.header.set_xyzt_units(unit, "sec")
    image.to_filename(tmp_path / "a.nii")
    load_image(tmp_path / "a.nii")
    assert ("taken as millimetres" in notes()) == (unit in ("micron", "meter"))


@pytest.mark.parametrize("intent", ["displacement vector", "fnirt disp field"])
def test_a_field_that_says_it_holds_no_positions_is_refused(tmp_path, intent):
    image = nibabel.Nifti1Image(np.ones((2, 2, 2, 3), np.float32), np.eye(4))
    image.header.set_intent(intent)
    image.to_filename(tmp_path / "warp.nii")
    with pytest.raises(InputError, match="holds displacements"):
        load_transform(tmp_path / "warp.nii")


def test_a_bids_label_may_hold_a_plus(tmp_path):
    pytest.importorskip("bids")
    paths = [tmp_path / f"sub-{label}" / "dwi" / f"sub-{label}_dwi.nii.gz" for label in ("a+1", "a+2")]
    for path in paths:
        path.parent.mkdir(parents=True), path.touch()
    assert [scan.prefix for scan in find_bids_scans(tmp_path)] == ["sub-a+1", "sub-a+2"]
    assert [bids_ids(path)[0] for path in paths] == ["sub-a+1", "sub-a+2"]


def test_fractions_are_not_rounded_to_the_whole_numbers_of_an_earlier_file(tmp_path, lines, notes):
    tracts = Tractogram.from_streamlines(lines)
    with spool_in(tmp_path) as spool:
        for weights in np.ones(len(lines), np.uint8), np.full(len(lines), 0.5):
            spool.add(Tractogram(**{**vars(tracts), "per_streamline": {"weight": weights}}))
        assert not next(spool.views()).per_streamline and "left out weight" in notes()
