"""What we write reads back, here and in other programs."""

from dataclasses import replace

import nibabel
import numpy as np
import pytest
from dipy.io.streamline import load_tractogram as load_with_dipy
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from trx import trx_file_memmap

from bayesfiber.core.errors import InputError
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.io.output.file_names import safe_file_names
from bayesfiber.io.tractograms.files import load_tractogram, save_bundles, save_tractogram, stream_tractogram


def with_values(tracts):
    return replace(
        tracts,
        per_point={"fa": tracts.points[:, 0] / 2, "colour": tracts.points[:, ::-1]},
        per_streamline={"id": tracts.index, "ends": tracts.ends[:, :, 0]},
    )


def assert_same(read, tracts, values=True):
    assert_array_equal(read.offsets, tracts.offsets)
    assert_allclose(read.points, tracts.points, atol=1e-4)
    for found, written in (read.per_point, tracts.per_point), (read.per_streamline, tracts.per_streamline):
        for name in written if values and len(tracts) else ():
            assert_array_equal(found[name].ravel(), written[name].ravel())


@pytest.mark.parametrize("suffix", [".trk", ".tck", ".trx", ".vtk", ".vtp", ".trk.gz", ".tck.gz"])
@given(sizes=st.lists(st.integers(2, 12), max_size=8), chunk_points=st.integers(1, 40))
def test_round_trip_whole_and_in_chunks(tmp_path, suffix, sizes, chunk_points):
    rng = np.random.default_rng(chunk_points)
    tracts = with_values(Tractogram.from_streamlines(rng.normal(0, 50, (size, 3)) for size in sizes))
    path, values = tmp_path / f"a{suffix}", "tck" not in suffix
    save_tractogram(tracts, path, force=True)
    assert_same(load_tractogram(path), tracts, values)
    chunks = list(stream_tractogram(path, chunk_points=chunk_points))
    assert np.concatenate([chunk.index for chunk in chunks]).tolist() == list(range(len(sizes)))
    assert chunks[-1].source_count == len(sizes)
    assert all(len(chunk) for chunk in chunks[:-1])
    for chunk in chunks:
        assert_same(chunk, tracts.select(chunk.index), values)


def test_nibabel_reads_our_trk_and_tck(tmp_path, lines, oblique):
    tracts = replace(with_values(Tractogram.from_streamlines(lines)), grid=oblique)
    for name in "a.tck", "a.trk":
        save_tractogram(tracts, tmp_path / name)
        read = nibabel.streamlines.load(tmp_path / name).tractogram
        assert_allclose(read.streamlines.get_data(), tracts.points, atol=1e-4)
    assert_array_equal(read.data_per_point["colour"].get_data(), tracts.per_point["colour"])
    assert_array_equal(read.data_per_streamline["ends"], tracts.per_streamline["ends"])


def test_trx_python_reads_our_trx_with_groups_renumbered(tmp_path, lines):
    tracts = replace(with_values(Tractogram.from_streamlines(lines)), groups={"af": np.array([1, 11, 13])})
    tracts = tracts.select(slice(10, None))
    save_tractogram(tracts, tmp_path / "a.trx")
    read = trx_file_memmap.load(str(tmp_path / "a.trx"))
    assert_array_equal(read.streamlines.get_data(), tracts.points)
    assert_array_equal(read.data_per_vertex["colour"].get_data(), tracts.per_point["colour"])
    assert read.groups["af"].tolist() == [1, 3]
    read.close()


@pytest.mark.parametrize("suffix", [".trk", ".trx"])
def test_the_grid_that_we_make_up_passes_dipys_bounding_box_check(tmp_path, lines, suffix):
    save_tractogram(Tractogram.from_streamlines(lines), tmp_path / f"a{suffix}")
    assert len(load_with_dipy(str(tmp_path / f"a{suffix}"), "same", bbox_valid_check=True)) == len(lines)


@pytest.mark.parametrize(
    ("like", "suffix"), [("a.TRK.gz", ".trk"), ("a.tck", ".trx"), ("a.vtk", ".vtk"), ("a.vtp", ".vtp"), (None, ".trx")]
)
def test_bundles_carry_their_values(tmp_path, lines, like, suffix):
    tracts = with_values(Tractogram.from_streamlines(lines))
    members = {"../up": np.array([5, 2]), "AF": np.array([7, 8, 9]), "af": np.array([])}
    paths = save_bundles(tracts, members, tmp_path / "bundles", like=like)
    assert sorted(paths.values()) == sorted((tmp_path / "bundles").glob(f"*{suffix}"))
    for name, positions in members.items():
        assert_same(load_tractogram(paths[name]), tracts.select(positions.astype(int)))


@pytest.mark.parametrize("values", [{"a name of over twenty letters": np.ones(40)}, {"id": np.full(40, 2**24 + 1)}])
def test_values_that_trk_cannot_hold_go_to_trx(tmp_path, lines, values):
    tracts = replace(Tractogram.from_streamlines(lines), per_streamline=values)
    assert save_bundles(tracts, {"a": np.arange(3)}, tmp_path, like="a.trk")["a"].suffix == ".trx"


def test_an_existing_file_is_replaced_only_under_force(tmp_path, lines):
    tracts = Tractogram.from_streamlines(lines)
    save_tractogram(tracts, tmp_path / "a.tck")
    with pytest.raises(InputError, match="--force"):
        save_tractogram(tracts.select(slice(2)), tmp_path / "a.tck")
    assert len(load_tractogram(tmp_path / "a.tck")) == 40


@given(st.lists(st.text() | st.sampled_from(["..", "/etc/x", "a", "A", "a_2", "NUL", "-rf", "é" * 300]), max_size=12))
def test_file_names_are_distinct_and_stay_in_their_folder(names):
    safe = safe_file_names(names)
    assert len({name.casefold() for name in safe}) == len(names)
    for name in safe:
        assert 0 < len(name.encode()) < 140 and name.upper() != "NUL"
        assert not set(name) & set('./\\:*?"<>| \0\n') and name[0] != "-"


def test_safe_names_are_kept():
    assert safe_file_names(["AF L", "AF_L", "CST-R"]) == ["AF_L_2", "AF_L", "CST-R"]
