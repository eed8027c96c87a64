"""A damaged or oversized file is read soundly or refused by name: no other error, and no great allocation."""

import gzip
import subprocess
import sys
import zipfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

from bayesfiber.along_tract.profiling.bundle_sets import read_geometry
from bayesfiber.along_tract.profiling.transforms import load_transform
from bayesfiber.along_tract.tables.profiles import load_profiles
from bayesfiber.cohort.tables import read_cohort_table
from bayesfiber.core.errors import InputError
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.curves.comparing.scan_tables import read_scan_table
from bayesfiber.io.images.label_names import read_label_names
from bayesfiber.io.images.parcellations import load_parcellation
from bayesfiber.io.tables.files import read_table
from bayesfiber.io.tables.matrices import read_matrix
from bayesfiber.io.tractograms.files import load_tractogram, save_tractogram
from bayesfiber.io.tractograms.labels import read_streamline_labels
from bayesfiber.io.tractograms.weights import read_streamline_weights
from bayesfiber.twins.tables import load_twins

ROUNDS = 150
THREE = Tractogram.from_streamlines([np.eye(3)] * 3)
SPLICES = [b"\xff\xff\xff\x7f", b"\xff" * 4, bytes(4), b"9" * 12, b"-1", b"\n", b'"', b",", b" ", b"nan", b"#", b"\t"]


def mutants(path):
    """Overwrite the file again and again, each time with one to three changes."""
    rng, original = np.random.default_rng(0), path.read_bytes()
    for _ in range(ROUNDS):
        data = bytearray(original)
        for _ in range(rng.integers(1, 4)):
            at = rng.integers(len(data) + 1)
            new = [rng.bytes(1), SPLICES[rng.integers(len(SPLICES))], b""][rng.integers(3)]
            data[at : at + (len(new) if rng.random() < 0.7 else rng.integers(12))] = new
        path.write_bytes(data)
        yield path


def survivors(read, path):
    results = []
    for mutant in mutants(path):
        try:
            results.append(read(mutant))
        except InputError as error:
            assert path.name in str(error)
    assert 0 < len(results) < ROUNDS
    return results


@pytest.mark.parametrize(
    "name",
    ["a.trk", "a.tck", "a.trx", "a.tck.gz", *sorted(path.name for path in Path(__file__).parent.glob("vtk_files/*"))],
)
def test_fuzzed_tractograms(tmp_path, lines, name):
    path = tmp_path / name
    if name.startswith("a."):
        tracts = Tractogram.from_streamlines([line[:3] for line in lines[:3]])
        values = {"per_point": {"p": tracts.points}, "per_streamline": {"s": tracts.index}}
        save_tractogram(replace(tracts, groups={"g": np.arange(2)}, **values), path)
    else:
        path.write_bytes((Path(__file__).with_name("vtk_files") / name).read_bytes())
    for tracts in survivors(load_tractogram, path):
        assert np.isfinite(tracts.points).all() and tracts.points.shape == (tracts.offsets[-1], 3)
        assert (np.diff(tracts.offsets) >= 2).all() and len(tracts.index) == len(tracts)
        assert all(len(values) == len(tracts.points) for values in tracts.per_point.values())
        assert all(len(values) == len(tracts) for values in tracts.per_streamline.values())


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx"])
def test_fuzzed_tables(tmp_path, name):
    frame = pd.DataFrame({"id": ["a", "b, c"], "x": [1.5, 2]})
    (frame.to_csv if name == "a.csv" else frame.to_excel)(tmp_path / name)
    assert all(len(read) for read in survivors(lambda path: read_table(path).frame(), tmp_path / name))


@pytest.mark.parametrize(
    ("read", "text"),
    [
        (read_scan_table, "scan,path,subject,group,connection,count\na,.,1,x,c,3\nb,.,2,y,c,4\na,.,1,x,d,0\n"),
        (read_cohort_table, "subject,session,tracts,age\n01,1,.,20\n01,2,.,21\n02,1,.,3\n"),
        (load_twins, "family,zygosity,fa\n1,MZ,0.5\n1,MZ,0.6\n2,DZ,0.4\n2,DZ,\n"),
        (load_twins, "zygosity,fa1,fa2\nMZ,0.5,0.6\nDZ,0.4,0.3\n"),
        (load_profiles, "subjectID,tractID,nodeID,fa\na,t,0,0.5\na,t,1,0.6\nb,t,0,0.4\nb,t,1,0.3\n"),
        (load_profiles, "ID,age,t_1,t_2,t_3\na,20,0.5,0.6,0.7\nb,30,0.4,0.3,0.2\n"),
        (read_geometry, "tractID,fiber,nodeID,x,y,z\nt,0,0,1,2,3\nt,0,1,4,5,6\n"),
        (partial(read_streamline_labels, tracts=THREE), "streamline,bundle,probability\n0,a,1\n2,b,0.5\n"),
        (read_streamline_weights, "# sift\n0.5 1.25 3\n"),
        (load_transform, "1 0 0 -2.5\n0 1 0 3\n0 0 1 4\n0 0 0 1\n"),
    ],
)
def test_fuzzed_study_files(write_file, read, text):
    assert survivors(read, write_file(text, "a.txt"))


@pytest.mark.parametrize("name", ["named.csv", "bare.txt", "a.npy", "a.mat"])
def test_fuzzed_matrices(tmp_path, name):
    frame = pd.DataFrame(np.ones((3, 3)), list("abc"), list("abc"))
    saves = {"named.csv": frame.to_csv, "bare.txt": lambda path: np.savetxt(path, frame, "%g")}
    saves["a.mat"] = lambda path: scipy.io.savemat(path, {"sc": scipy.sparse.csc_array(frame)})
    saves.get(name, lambda path: np.save(path, frame))(tmp_path / name)
    for matrix, names in survivors(read_matrix, tmp_path / name):
        assert np.array_equal(matrix, matrix.T, equal_nan=True) and (names is None or len(names) == len(matrix))


@pytest.mark.parametrize("text", ["1 L.A a 1 2 3 4\n2 L.B b 1 2 3 4\n", "index\tname\n1\ta\n2\tb\n"])
def test_fuzzed_name_tables(write_file, text):
    assert all(all(names.values()) for names in survivors(read_label_names, write_file(text, "a.txt")))


def test_fuzzed_image_headers(write_image):
    for read in survivors(load_parcellation, write_image(np.ones((2, 2, 2), np.int16), "a.nii")):
        assert read.regions.shape == read.grid.shape and np.isfinite(read.grid.world_to_voxel).all()


UNDER_A_CAP = """
import pathlib, resource, sys
from bayesfiber.core.errors import InputError
from bayesfiber.io.images.files import load_image
from bayesfiber.io.tables.matrices import read_matrix
from bayesfiber.io.tables.files import read_table
from bayesfiber.io.tractograms.files import load_tractogram
folder = pathlib.Path(sys.argv[1])
load_tractogram(folder / "sound.trk"), load_tractogram(folder / "sound.tck")
cap = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize() + 500 * 2**20
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for path in folder.glob("*_*"):
    read = {"image": load_image, "matrix": read_matrix, "table": read_table, "tracts": load_tractogram}
    try:
        read[path.name.split("_")[0]](path)
    except InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on address space")
def test_lying_headers_and_endless_archives_are_refused_within_500_mb(tmp_path, lines, write_file):
    for name in "sound.trk", "sound.tck":
        save_tractogram(Tractogram.from_streamlines(lines), tmp_path / name)
    trk, tck = (tmp_path / "sound.trk").read_bytes(), (tmp_path / "sound.tck").read_bytes()
    endless = gzip.compress(bytes(2**24)) * 256  # 4 GiB, as gzip members in a row.
    nifti = nibabel.Nifti1Header()
    nifti.set_data_shape((1000, 1000, 1000))
    npy = b"\x93NUMPY\x01\x00\x46\x00" + b"{'descr':'<f8','fortran_order':False,'shape':(9999,9999)}".ljust(70)
    vtk = "# vtk DataFile Version 3.0\n\nASCII\nDATASET POLYDATA\nPOINTS 2000000000 float\n0 0 0"
    expected = {
        "tracts_points.trk": (trk[:1000] + b"\xff\xff\xff\x7f" + trk[1004:], "claims 2,147,483,647 points"),
        "tracts_endless.trk.gz": (gzip.compress(trk[:1000]) + endless, "expands"),
        "tracts_endless.tck.gz": (gzip.compress(tck[:80]) + endless, "expands"),
        "tracts_endless.vtk.gz": (endless, "expands"),
        "tracts_points.vtk": (vtk, "more than it holds"),
        "tracts_entities.vtp": ('<!DOCTYPE a [<!ENTITY a "aa">]><VTKFile>&a;</VTKFile>', "not plain XML"),
        "table_endless.csv.gz": (endless, "expands"),
        "image_voxels.nii": (nifti.binaryblock + bytes(100), "more than the file can hold"),
        "image_voxels.nii.gz": (gzip.compress(nifti.binaryblock + bytes(100)), "more than the file can hold"),
        "matrix_rows.npy": (npy, "truncated"),
    }
    with zipfile.ZipFile(tmp_path / "archive", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("positions.3.float32", b"")
        archive.infolist()[0].file_size = 2**31 - 1
    expected |= {name: ((tmp_path / "archive").read_bytes(), "expands") for name in ("tracts_a.trx", "table_a.xlsx")}
    for name, (content, _) in expected.items():
        write_file(content, name)
    # Just past each stated limit. These files are holes, which take no room on the disk.
    nifti.set_data_shape((2049, 1024, 1024)), nifti.set_data_dtype(np.uint8)
    past = {
        "table_huge.csv": (b"", 2**28 + 1),
        "matrix_huge.csv": (b"", 2**29 + 1),
        "matrix_huge.mat": (b"", 2**30 + 1),
        "matrix_tall.npy": (npy.replace(b"(9999,9999)}  ", b"(10001,10001)}").replace(b"<f8", b"|u1"), 80 + 10001**2),
        "image_huge.nii": (nifti.binaryblock, 2**31 + 2**21),
    }
    for name, (start, size) in past.items():
        with write_file(start, name).open("r+b") as file:
            file.truncate(size)
        expected[name] = ("", "the limit")
    output = subprocess.check_output([sys.executable, "-c", UNDER_A_CAP, tmp_path], text=True)
    messages = {Path(line.split(": ")[0]).name: line for line in output.splitlines()}
    for name, (_, cause) in expected.items():
        assert cause in messages[name]
