"""The public data sets, against the libraries that usually read them."""

import re
from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from trx import trx_file_memmap

from bayesfiber.core.errors import InputError
from bayesfiber.core.spaces import check_ends_near_regions, check_same_space
from bayesfiber.curves.comparing.scan_tables import read_scan_table
from bayesfiber.io.images.files import load_image
from bayesfiber.io.images.parcellations import load_parcellation
from bayesfiber.io.sources import TRACTOGRAM_SUFFIXES, suffix_of
from bayesfiber.io.tables.files import read_table
from bayesfiber.io.tables.matrices import read_matrix
from bayesfiber.io.tractograms.files import load_tractogram


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("name", "files"), [("nibabel_streamlines", 15), ("tractor_subject", 2), ("hcp1065", 1)])
def test_trk_and_tck_files_read_as_in_nibabel_or_are_refused_by_name(dataset, name, files):
    paths = list(dataset(name).rglob("*.t[rc]k"))
    assert len(paths) == files
    for path in paths:
        if path.name.startswith("no_"):
            with pytest.raises(InputError, match=path.name):
                load_tractogram(path)
            continue
        ours, theirs = load_tractogram(path), nibabel.streamlines.load(path).tractogram
        assert ours.source_count == len(theirs)
        assert ours.index.tolist() == [at for at, line in enumerate(theirs.streamlines) if (line != line[0]).any()]
        if len(ours):
            theirs = theirs[ours.index]
            assert_allclose(ours.points, theirs.streamlines.get_data(), atol=1e-4)
            for key, values in theirs.data_per_point.items():
                assert_array_equal(ours.per_point[key], values.get_data())
            for key, values in theirs.data_per_streamline.items():
                assert_array_equal(ours.per_streamline[key], values)


def test_pyafq_trx_reads_as_in_trx_python(dataset, tmp_path):
    (path,) = dataset("pyafq_subject").glob("*.trx")
    (tmp_path / "a.trx").write_bytes(path.read_bytes())  # trx-python opens its file for writing.
    ours, theirs = load_tractogram(path), trx_file_memmap.load(str(tmp_path / "a.trx"))
    assert_array_equal(ours.points, theirs.streamlines.get_data())
    assert {name: len(group) for name, group in ours.groups.items()} == {"ARC_L": 486, "ARC_R": 22}
    theirs.close()


@pytest.mark.parametrize(("name", "points"), [("brain_0001.vtk", 176_699), ("brain_0002.vtk", 180_514)])
def test_slicer_vtk_files(dataset, notes, name, points):
    path = dataset("wma_wholebrain") / name
    tracts, data = load_tractogram(path), path.read_bytes()
    assert len(tracts) == 500 and "RAS was assumed" in notes()
    assert_array_equal(tracts.points.ravel(), np.frombuffer(data, ">f4", 3 * points, data.index(b"float\n") + 6))


def test_probtrackx_matrices_and_their_companions(dataset):
    folder = dataset("neurolib_probtrackx")
    paths = list(folder.rglob("*.mat"))
    assert len(paths) == 24
    for path in paths:
        stored = scipy.io.loadmat(path)["sc" if "CM" in path.name else "len"].astype(float)
        assert_allclose(read_matrix(path)[0], (stored + stored.T) / 2)
    for path in folder.glob("hcp/*/*.txt"):
        with pytest.raises(InputError, match=f"{path.name}.*not a square matrix"):
            read_matrix(path)


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("name", ["tractor_subject", "hcp1065", "nibabel_streamlines"])
def test_images_read_as_in_nibabel_or_are_refused_by_name(dataset, name):
    for path in dataset(name).rglob("*.nii.gz"):
        theirs = nibabel.load(path)
        if theirs.ndim == 4:
            with pytest.raises(InputError, match=f"{path.name}.*volumes"):
                load_image(path)
        else:
            assert np.array_equal(load_image(path).data, theirs.get_fdata(dtype=np.float32), equal_nan=True)


@pytest.mark.parametrize(
    ("name", "image", "tracts", "regions", "example"),
    [
        ("hcp1065", "CerebrA.nii.gz", "tracts.tck", 90, "Left_Brainstem"),
        ("tractor_subject", "diffusion/parcellation.nii.gz", "streamlines/random.tck", 87, "ctx-lh-cuneus"),
    ],
)
def test_parcellations_are_named_and_line_up_with_their_streamlines(
    dataset, notes, name, image, tracts, regions, example
):
    parcellation, streamlines = load_parcellation(dataset(name) / image), load_tractogram(dataset(name) / tracts)
    assert len(parcellation.ids) == regions and example in parcellation.names
    assert check_same_space(streamlines, parcellation.grid, image) < 0.01 * len(streamlines.points)
    check_ends_near_regions(streamlines, parcellation)
    assert "shifted" not in notes()


@pytest.mark.parametrize("tracts", ["random.tck", "wm2gm.trk"])
def test_an_unregistered_parcellation_is_pointed_out_but_not_one_of_the_cortex_alone(dataset, notes, tracts):
    folder = dataset("tractor_subject")
    streamlines = load_tractogram(folder / "streamlines" / tracts)
    whole = load_parcellation(folder / "diffusion" / "parcellation.nii.gz")
    cortex = replace(whole, regions=np.where(whole.ids[whole.regions] > 1000, whole.regions, -1))
    check_ends_near_regions(streamlines, cortex)
    assert "shifted" not in notes()
    check_ends_near_regions(streamlines, load_parcellation(folder / "structural" / "parcellation.nii.gz"))
    assert "look shifted" in notes()


@pytest.mark.parametrize(
    ("name", "file"), [("afq_sarica_als", "nodes.csv.gz"), ("refund_dti_ms", "dti.csv"), ("twins", "twinData.csv")]
)
def test_tables_read_as_in_pandas(dataset, name, file):
    theirs = pd.read_csv(dataset(name) / file)
    pd.testing.assert_frame_equal(read_table(dataset(name) / file).frame(), theirs, check_dtype=False)


@pytest.mark.parametrize("name", ["nibabel_streamlines", "wma_wholebrain", "pyafq_subject", "neurolib_probtrackx"])
def test_a_file_given_to_a_reader_of_another_kind_is_refused_by_name(dataset, name):
    kinds = {load_tractogram: TRACTOGRAM_SUFFIXES, load_image: [".nii"], read_matrix: [".mat"], read_scan_table: []}
    for path in filter(Path.is_file, dataset(name).rglob("*")):
        for read in (read for read, suffixes in kinds.items() if suffix_of(path) not in suffixes):
            with pytest.raises(InputError, match=re.escape(path.name)):
                read(path)
