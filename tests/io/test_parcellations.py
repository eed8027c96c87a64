import tracemalloc
from importlib.util import find_spec
from pathlib import Path

import nibabel
import numpy as np
import pytest

from bayesfiber.core.errors import InputError
from bayesfiber.io.images import freesurfer
from bayesfiber.io.images.label_names import read_label_names
from bayesfiber.io.images.parcellations import load_parcellation


@pytest.fixture
def labelled(write_image):
    return lambda labels, name="parc.nii.gz": write_image(np.array(labels, float).reshape(-1, 1, 1), name)


def test_whole_floats_are_labels_and_nan_is_none(labelled):
    parcellation = load_parcellation(labelled([0, 7.00001, np.nan, 3, 7]))
    assert parcellation.regions.ravel().tolist() == [-1, 1, -1, 0, 1]
    assert (parcellation.names, parcellation.named) == (("3", "7"), False)
    assert parcellation.white.ravel().tolist() == [True, False, True, False, False]


def test_a_scale_factor_is_applied(tmp_path):
    image = nibabel.Nifti1Image(np.array([0, 10, 30], np.int16).reshape(3, 1, 1), np.eye(4))
    image.header.set_slope_inter(0.1, 0)
    image.to_filename(tmp_path / "a.nii.gz")
    assert load_parcellation(tmp_path / "a.nii.gz").ids.tolist() == [1, 3]


@pytest.mark.parametrize(
    ("labels", "cause"),
    [([0, 1, 1.4], "interpolated"), ([0, -3], "label -3"), ([0, np.inf], "label inf"), ([0, 0], "no gray region")],
)
def test_what_is_no_parcellation_is_refused_by_name(labelled, labels, cause):
    with pytest.raises(InputError, match=f"parc.nii.gz.*{cause}"):
        load_parcellation(labelled(labels))


def test_only_freesurfers_gray_labels_are_regions(labelled, notes):
    labels = [0, 2, 4, 10, 16, 24, 28, 41, 77, 251, 1000, 1024, 3024, 12175, 14175]
    parcellation = load_parcellation(labelled(labels))
    assert parcellation.ids.tolist() == [10, 16, 28, 1024, 12175]
    assert parcellation.names[3:] == ("ctx-lh-precentral", "ctx_rh_S_temporal_transverse")
    assert np.array(labels)[parcellation.white.ravel()].tolist() == [2, 41, 77, 251, 3024, 14175]
    assert "not gray matter: 9" in notes()
    assert load_parcellation(labelled(labels), all_labels=True).ids.tolist() == labels[1:]


@pytest.mark.parametrize("labels", [range(1, 85), [2, 4, 10], [2001, 2002, 2101, 9170], [*range(1, 60), 1001]])
def test_other_numberings_are_not_taken_for_freesurfers(labelled, labels):
    assert load_parcellation(labelled(labels)).names == tuple(map(str, labels))


def test_another_atlas_inside_freesurfers_segmentation_gets_no_desikan_names(labelled):
    parcellation = load_parcellation(labelled([2, 41, 4, 10, 1000, 1001, 1004, 1100]))
    assert parcellation.names == ("Left-Thalamus", "1001", "1004", "1100")
    networks = [*range(1001, 1008), *range(2001, 2008)]
    assert load_parcellation(labelled([2, 41, *networks])).names == tuple(map(str, networks))


@pytest.mark.skipif(not find_spec("mne"), reason="MNE, which ships FreeSurfer's table, is not installed")
def test_our_freesurfer_names_are_freesurfers():
    table = read_label_names(Path(find_spec("mne").origin).parent / "data" / "FreeSurferColorLUT.txt")
    assert {label: table[label].removesuffix("-Proper") for label in freesurfer.NAMES} == freesurfer.NAMES


def test_memory_does_not_follow_the_largest_id(labelled):
    path = labelled([0, 5, 2_000_000_000])
    tracemalloc.start()
    ids = load_parcellation(path).ids
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert ids.tolist() == [5, 2_000_000_000]
    assert peak < 50e6


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("freesurfer.txt", "#No. Label Name: R G B A\n\n3   Insula_L   1 2 3 0\n12\tCuneus_R \t4 5 6 0 # note\n"),
        ("mrtrix.txt", "# c\n3 L.IN Insula_L 1 2 3 255\n3 L.IN Insula-Proper 1 2 3 255\n12 R.CU Cuneus_R 4 5 6 255\n"),
        ("aal.txt", "ING\tInsula_L\t3\nQD\tCuneus_R\t12\n"),
        ("aal.nii.txt", "3 Insula_L 3001\r\n12 Cuneus_R 5012\r\n"),
        ("itksnap.txt", '3 255 0 0 1 1 1 "Insula_L"\n12 0 255 0 0.5 1 1 "Cuneus_R"\n'),
        ("dseg.tsv", "abbreviation\tindex\tname\tcolor\nI\t3\tInsula_L\t255 0 0\nC\t12\tCuneus_R\t#00ff00\n"),
        ("two.txt", "3 Insula_L\n12 Cuneus_R"),
        ("two.csv", "My atlas\nROI ID;Region\n3;Insula_L\n12,0;Cuneus_R\n"),
        ("reversed.csv", "Insula_L,3\nCuneus_R,12\n"),
        ("label.csv", "label,name\n3,Insula_L\n1.2e+01,Cuneus_R\n"),
    ],
)
def test_every_kind_of_name_table(labelled, write_file, name, text):
    parcellation = load_parcellation(labelled([3, 12]), write_file(text, name))
    assert (parcellation.names, parcellation.named) == (("Insula_L", "Cuneus_R"), True)


@pytest.mark.parametrize(
    "text", ["1 Area 4\n2 Area 6\n", "id name R\n1 Area 4 9\n2 Area 6 9\n", "1\tArea 4\n2\tArea 6"]
)
def test_names_keep_their_spaces_and_numbers(write_file, text):
    assert read_label_names(write_file(text, "names.txt")) == {1: "Area 4", 2: "Area 6"}


def test_a_name_of_two_words_is_not_taken_for_an_abbreviation_and_a_name(write_file):
    path = write_file("1 Frontal Pole 1 2 3 0\n2 Insular Cortex 1 2 3 0\n", "names.txt")
    assert read_label_names(path) == {1: "Frontal Pole", 2: "Insular Cortex"}


@pytest.mark.parametrize(
    ("image", "table"),
    [("parc.nii.gz", "parc.lut"), ("parc.nii", "parc.txt"), ("sub-01_desc-aal_dseg.nii.gz", "desc-aal_dseg.tsv")],
)
def test_a_table_beside_the_image_is_found(labelled, write_file, notes, image, table):
    write_file("1\tother atlas\n2\tother\n", "desc-other_dseg.tsv")
    write_file("1\tinsula\n2\tinsula\n3\tLateral Ventricle\n4\tabsent here\n", table)
    assert load_parcellation(labelled([1, 2, 3], image)).names == ("insula_1", "insula_2")
    assert table in notes()


def test_a_table_for_other_ids_is_refused_if_given_and_passed_over_if_found(labelled, write_file, notes):
    image, table = labelled([1, 2, 3]), write_file("1001 a\n1002 b\n", "parc.txt")
    with pytest.raises(InputError, match=r"lacks 1, 2, 3.*--names"):
        load_parcellation(image, table)
    assert not load_parcellation(image).named
    assert "not used" in notes()


def test_unlabelled_voxels_are_white_where_only_the_cerebellums_white_is_labelled(labelled, write_file):
    names = write_file("1 Insula\n2 Cerebellum_White_Matter\n", "names.txt")
    assert load_parcellation(labelled([0, 1, 2]), names).white.ravel().tolist() == [True, False, True]
