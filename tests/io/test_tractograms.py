"""Reading tractograms that other programs wrote."""

import gzip
import re
import shutil
import subprocess
import tracemalloc
import zipfile
from pathlib import Path

import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from trx import trx_file_memmap

from bayesfiber.core.errors import InputError
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.io.tractograms.files import load_tractogram, save_tractogram, stream_tractogram

VTK_FILES = sorted(Path(__file__).with_name("vtk_files").iterdir())
SUFFIXES = [".trk", ".tck", ".trx", ".vtk", ".vtp", ".trk.gz", ".tck.gz", ".vtk.gz"]


def save_with_nibabel(path, lines, grid=None, order=None, **values):
    tracts = nibabel.streamlines.Tractogram(lines, affine_to_rasmm=np.eye(4), **values)
    header = grid and {
        "voxel_to_rasmm": grid.affine,
        "voxel_sizes": grid.voxel_size_mm,
        "dimensions": grid.shape,
        "voxel_order": order or "".join(nibabel.aff2axcodes(grid.affine)),
    }
    nibabel.streamlines.save(tracts, path, **({"header": header} if header else {}))
    return path


def assert_lines(tracts, lines):
    assert np.diff(tracts.offsets).tolist() == [len(line) for line in lines]
    assert_allclose(tracts.points, np.concatenate(list(lines)), atol=1e-4)
    assert tracts.points.dtype == np.float32 and tracts.points.flags.c_contiguous and tracts.points.flags.writeable


def patch(path, at, content):
    data = path.read_bytes()
    path.write_bytes(data[:at] + content + data[at + len(content) :])


@pytest.mark.parametrize("order", ["LAS", "RAS", "LPS", "RPI", "ALS", "SLP"])
def test_trk_of_any_voxel_order_gives_world_points(tmp_path, lines, oblique, order):
    assert_lines(load_tractogram(save_with_nibabel(tmp_path / "a.trk", lines, oblique, order)), lines)


def test_trk_points_count_from_the_corner_of_the_first_voxel(tmp_path, oblique):
    path = save_with_nibabel(tmp_path / "a.trk", [np.eye(3)[:2]], oblique)
    patch(path, 1004, (np.array([[0.5, 0.5, 0.5], [1.5, 0.5, 0.5]]) * oblique.voxel_size_mm).astype("<f4").tobytes())
    assert_allclose(oblique.to_voxels(load_tractogram(path).points), [[0, 0, 0], [1, 0, 0]], atol=1e-5)


def test_trk_with_a_blank_affine_keeps_its_millimetres_and_warns(tmp_path, lines, oblique, notes):
    path = save_with_nibabel(tmp_path / "a.trk", lines, oblique)
    patch(path, 440, bytes(64))
    steps = np.linalg.norm(np.diff(load_tractogram(path)[0], axis=0), axis=1)
    assert_allclose(steps, np.linalg.norm(np.diff(lines[0], axis=0), axis=1), atol=1e-4)
    assert "blank" in notes() and "--reference" in notes()


@pytest.mark.parametrize("turn", [[[0, 1], [1, 1], [2, 1]], [[0, -1], [1, -1], [2, 1]], [[1, 1], [2, -1], [0, 1]]])
def test_a_reference_in_any_orientation_places_a_blank_trk(tmp_path, lines, oblique, turn):
    path = save_with_nibabel(tmp_path / "a.trk", lines, oblique)
    patch(path, 440, bytes(64))
    image = nibabel.Nifti1Image(np.zeros((*oblique.shape, 2), np.uint8), oblique.affine)
    image.as_reoriented(np.array(turn)).to_filename(tmp_path / "dwi.nii")
    assert_lines(load_tractogram(path, reference=tmp_path / "dwi.nii"), lines)


def test_a_reference_on_another_grid_is_refused(tmp_path, lines, oblique, write_image):
    path = save_with_nibabel(tmp_path / "a.trk", lines, oblique)
    patch(path, 440, bytes(64))
    with pytest.raises(InputError, match="--reference"):
        load_tractogram(path, reference=write_image(np.zeros((3, 3, 3))))


@pytest.mark.parametrize("suffix", [".trk", ".tck"])
def test_gzip_and_upper_case_change_nothing(tmp_path, lines, oblique, suffix):
    plain = save_with_nibabel(tmp_path / f"a{suffix}", lines, oblique if suffix == ".trk" else None)
    packed = tmp_path / f"b{suffix}.gz".upper()
    packed.write_bytes(gzip.compress(plain.read_bytes()))
    assert_lines(load_tractogram(packed), lines)


@pytest.mark.parametrize(("name", "dtype"), [("Float32BE", ">f4"), ("Float64LE", "<f8"), ("Float64BE", ">f8")])
def test_tck_of_any_type_and_byte_order(write_file, lines, name, dtype):
    rows = np.vstack([*(np.vstack([line, [np.nan] * 3]) for line in lines), [np.inf] * 3]).astype(dtype)
    header = f"mrtrix tracks\ndatatype: {name}\ncount: {len(lines)}\nfile: . 99\nEND\n".encode().ljust(99, b"\0")
    tracts = load_tractogram(write_file(header + rows.tobytes(), "a.tck"))
    assert_lines(tracts, lines)
    assert tracts.grid is None


@pytest.mark.parametrize("form", ["stored", "deflated", "folder", "no closing offset"])
def test_trx_from_trx_python(tmp_path, lines, write_image, form):
    fa = [line[:, :1] for line in lines]
    source = nibabel.streamlines.Tractogram(lines, {"id": np.arange(40.0)}, {"fa": fa}, np.eye(4))
    stored = trx_file_memmap.TrxFile.from_tractogram(source, nibabel.load(write_image(np.zeros((4, 5, 6)))))
    stored.groups["odd"] = np.arange(39, 0, -2, dtype=np.uint32)
    path = tmp_path / "a.trx"
    trx_file_memmap.save(stored, str(path), zipfile.ZIP_DEFLATED if form == "deflated" else zipfile.ZIP_STORED)
    stored.close()
    if form in ("folder", "no closing offset"):
        shutil.unpack_archive(path, path := tmp_path / "unpacked", "zip")
    if form == "no closing offset":
        (offsets,) = path.glob("offsets*")
        np.fromfile(offsets, offsets.suffix[1:])[:-1].tofile(offsets)
    tracts = load_tractogram(path)
    assert_lines(tracts, lines)
    assert_array_equal(tracts.per_point["fa"], np.concatenate(fa))
    assert tracts.per_streamline["id"].ravel().tolist() == list(range(40))
    assert tracts.groups["odd"].tolist() == list(range(1, 40, 2))
    assert tracts.grid.shape == (4, 5, 6)


@pytest.mark.parametrize("path", VTK_FILES, ids=lambda path: path.name)
def test_every_encoding_that_vtk_writes(path):
    tracts = load_tractogram(path)
    ras = np.arange(18).reshape(6, 3) / 4 * [-1, -1, 1]
    assert_lines(tracts, [ras[[4, 0, 1]], ras[[2, 3]]])
    assert (tracts.per_point["free water"].ravel() * 8).tolist() == [4, 0, 1, 2, 3]
    assert tracts.per_point["tensor"].shape == (5, 9)
    assert tracts.per_streamline["cluster"].ravel().tolist() == [8, 9]


@pytest.mark.parametrize(
    ("title", "given", "x", "said"),
    [
        ("3D Slicer output. SPACE=LPS", None, -1, ""),
        ("3D Slicer output. SPACE=RAS", "lps", 1, "overrules"),
        ("vtk output", None, 1, "RAS was assumed"),
        ("", "LPS", -1, ""),
    ],
)
def test_vtk_space_comes_from_the_header_then_the_flag(write_file, notes, title, given, x, said):
    body = "ASCII\nDATASET POLYDATA\nPOINTS 2 float\n1 2 3 4 5 6\nLINES 1 3\n2 0 1"
    path = write_file(f"# vtk DataFile Version 3.0\n{title}\n{body}", "a.vtk")
    assert load_tractogram(path, vtk_space=given).points[0].tolist() == [x, 2 * x, 3]
    assert said in notes() if said else not notes()


@pytest.mark.skipif(not shutil.which("tckconvert"), reason="MRtrix3 is not installed")
def test_mrtrix_reads_our_tck_and_we_read_its_vtk(tmp_path, lines):
    save_tractogram(Tractogram.from_streamlines(lines), tmp_path / "a.tck")
    for name in "b.vtk", "c.tck":
        subprocess.run(["tckconvert", "-quiet", tmp_path / "a.tck", tmp_path / name], check=True)
        assert_lines(load_tractogram(tmp_path / name), lines)


def test_a_folder_is_one_tractogram_with_a_group_for_each_file(tmp_path, lines, oblique, notes):
    save_with_nibabel(tmp_path / "cst.TRK", lines[10:], oblique, data_per_streamline={"id": np.arange(30)})
    save_with_nibabel(tmp_path / "af.tck", lines[:10])
    save_with_nibabel(tmp_path / "fx.tck", [])
    (tmp_path / "._af.tck").write_text("left by macOS")
    (tmp_path / "notes.txt").write_text("not a bundle")
    tracts = load_tractogram(tmp_path)
    assert_lines(tracts, lines)
    groups = {name: group.tolist() for name, group in tracts.groups.items()}
    assert groups == {"af": list(range(10)), "cst": list(range(10, 40)), "fx": []}
    assert "only some of its files hold: id" in notes()
    assert list(stream_tractogram(tmp_path))[-1].source_count == 40


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_faulty_streamlines_are_counted_and_the_others_keep_their_index(tmp_path, notes, suffix):
    good = [[0, 0, 0], [1, 0, 0]]
    repeated = [[0, 0, 0], [0, 0, 0], [0, 0, 1]]
    lines = [[[1, 1, 1]], good, [[0, 0, 0], [np.nan, 1, 1]], [[2, 2, 2]] * 3, [], repeated, good, [[1, 1, 1]]]
    points = np.array([point for line in lines for point in line], np.float32)
    offsets = np.cumsum([0, *map(len, lines)])
    save_tractogram(Tractogram(points, offsets, np.arange(8), 8), tmp_path / f"a{suffix}")
    tracts = load_tractogram(tmp_path / f"a{suffix}")
    assert (tracts.index.tolist(), tracts.source_count) == ([1, 5, 6], 8)
    assert_lines(tracts, [good, repeated, good])
    assert re.search(r"(?s)two points: 3\..*NaN.*: 1\..*zero length: 1\.", notes())
    assert list(stream_tractogram(tmp_path / f"a{suffix}", chunk_points=1))[-1].source_count == 8


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_file_cut_anywhere_is_refused(tmp_path, lines, suffix):
    path = tmp_path / f"a{suffix}"
    save_tractogram(Tractogram.from_streamlines([line[:3] for line in lines[:3]]), path)
    data = path.read_bytes().removesuffix(b"\n")
    for size in range(len(data)):
        path.write_bytes(data[:size])
        with pytest.raises(InputError, match=re.escape(path.name)):
            load_tractogram(path)


@pytest.mark.parametrize("claimed", [39, 41, 2**31 - 1])
@pytest.mark.parametrize("suffix", [".trk", ".tck", ".trx", ".vtk", ".vtp"])
def test_a_header_count_that_disagrees_is_refused(tmp_path, lines, suffix, claimed):
    path = tmp_path / f"a{suffix}"
    save_tractogram(Tractogram.from_streamlines(lines), path)
    if suffix == ".trk":
        patch(path, 988, claimed.to_bytes(4, "little"))
    elif suffix == ".tck":
        patch(path, 21, b"%010d" % claimed)
    else:
        if suffix == ".trx":
            shutil.unpack_archive(path, path := tmp_path / "unpacked", "zip")
        text = path / "header.json" if suffix == ".trx" else path
        text.write_bytes(re.sub(rb'(LINES |LINES": |Lines=")40', rb"\g<1>%d" % claimed, text.read_bytes()))
    with pytest.raises(InputError, match="header's count"):
        load_tractogram(path)


def test_a_trk_count_of_zero_means_unrecorded(tmp_path, lines, oblique):
    path = save_with_nibabel(tmp_path / "a.trk", lines, oblique)
    patch(path, 988, bytes(4))
    assert_lines(load_tractogram(path), lines)


def test_two_tck_files_joined_end_to_end_are_refused(tmp_path, lines):
    path = save_with_nibabel(tmp_path / "a.tck", lines)
    path.write_bytes(path.read_bytes() * 2)
    with pytest.raises(InputError, match="more data follows"):
        load_tractogram(path)


@pytest.mark.parametrize("suffix", [".trk", ".tck", ".trx", ".tck.gz", ".vtk"])
def test_streaming_takes_a_fraction_of_the_files_memory(tmp_path, suffix):
    points = np.random.default_rng(0).normal(size=(4_000_000 if suffix != ".tck.gz" else 500_000, 3)).astype("f4")
    count = len(points) // 100
    save_tractogram(Tractogram(points, np.arange(count + 1) * 100, np.arange(count), count), tmp_path / f"a{suffix}")
    next(stream_tractogram(tmp_path / f"a{suffix}", chunk_points=100))  # Loads the kernels.
    tracemalloc.start()
    total = sum(len(chunk) for chunk in stream_tractogram(tmp_path / f"a{suffix}", chunk_points=10_000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == count
    assert peak < points.nbytes / 3


@pytest.mark.parametrize(
    ("name", "cause"), [("absent.trk", "no such file"), ("a.txt", "suffix"), ("", "no tractogram")]
)
def test_what_is_no_tractogram_is_refused_by_name(tmp_path, name, cause):
    (tmp_path / "a.txt").write_text("1 2 3")
    with pytest.raises(InputError, match=cause):
        load_tractogram(tmp_path / name)
