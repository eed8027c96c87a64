import hashlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from bayesfiber import InputError, Tractogram, load_tractogram
from bayesfiber.compression import codec as compression
from bayesfiber.compression.codec import compress_tractogram, load_basis, stream_compressed
from bayesfiber.compression.integer_coding import Cursor, pack_runs, unpack_runs
from bayesfiber.compression.sine_series import within
from bayesfiber.connectome.scalars import ScalarMap
from bayesfiber.core.image import Parcellation
from bayesfiber.io.images.files import load_image

seeds = st.integers(0, 10**6)


def hausdorff(first, second, between=4):
    """Two-sided, from points all along each line to the other's segments."""

    def directed(line, other):
        shares = np.linspace(0, 1, between + 1)[:, None, None]
        points = (line[:-1] + shares * np.diff(line, axis=0)).reshape(-1, 1, 3) - other[:-1]
        steps = np.diff(other, axis=0)
        along = np.clip(np.einsum("psa,sa->ps", points, steps) / np.maximum((steps**2).sum(axis=1), 1e-30), 0, 1)
        missed = points - along[..., None] * steps
        return np.sqrt(np.einsum("psa,psa->ps", missed, missed).min(axis=1).max())

    first, second = np.asarray(first, float), np.asarray(second, float)
    return max(directed(first, second), directed(second, first))


def arches(seed, count=120):
    """One bundle of like shapes, turned a little and running either way."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, 80)[:, None]
    arch = np.hstack([-20 * np.cos(np.pi * t), 25 * np.sin(np.pi * t), 2 * np.sin(5 * np.pi * t)])
    turns = Rotation.from_rotvec(rng.normal(0, 0.1, (count, 3))).as_matrix()
    lines = [(arch * rng.uniform(0.9, 1.1) @ turn + rng.normal(30, 1, 3))[:: rng.choice([-1, 1])] for turn in turns]
    return Tractogram.from_streamlines(lines)


def awkward(rng):
    """Jitter, kinks, hairpins, loops, repeated points, and lines that are tiny, huge or far away."""
    walk, angle = np.cumsum(rng.normal(size=(30, 3)), axis=0), np.linspace(0, 2 * np.pi, 40)
    loop = 5 * np.column_stack([np.cos(angle), np.sin(angle), 0 * angle])
    lines = [walk, walk * 1e-3, walk[:2] * 300, np.repeat(walk, 2, axis=0), np.vstack([walk, walk[::-1]]), loop]
    return [line + rng.uniform(-100, 100, 3) for line in [*lines, np.cumsum(walk, axis=0) / 5, walk[:2] * 0.01]]


def restored(path):
    return [line for chunk in stream_compressed(path) for line in chunk]


@given(seeds, st.sampled_from([0.01, 0.1, 0.5, 10]))
def test_every_streamline_comes_back_in_order_within_the_error(tmp_path_factory, seed, error):
    tracts = Tractogram.from_streamlines([*awkward(np.random.default_rng(seed)), *arches(seed, 30)])
    path = tmp_path_factory.mktemp("packed") / "a.bfz"
    compress_tractogram(tracts, path, error)
    back = restored(path)
    assert len(back) == len(tracts) and all(np.ptp(line, axis=0).any() for line in back)
    for before, after in list(zip(tracts, back, strict=True))[:12]:
        assert hausdorff(before, after) <= error
        assert np.linalg.norm(before[[0, -1]] - after[[0, -1]], axis=1).max() <= error


@given(seeds)
def test_the_encoders_check_never_passes_lines_that_are_too_far_apart(seed):
    rng = np.random.default_rng(seed)
    first = np.cumsum(rng.normal(1, 0.5, (12, 3)), axis=0).astype(np.float32)
    second = (first[[0, 2, 3, 7, 8, 11]] + rng.normal(0, 0.3, (6, 3))).astype(np.float32)
    distance = hausdorff(first, second, 50)
    assert not within(first, second, 0.999 * distance)
    assert within(first, second, 3 * distance)


@given(st.lists(st.lists(st.integers(-(2**31), 2**31 - 1) | st.integers(-3, 3), max_size=20), max_size=6))
def test_entropy_coding_loses_nothing(runs):
    values, counts = (
        np.array([value for run in runs for value in run], np.int32),
        np.array(list(map(len, runs)), np.int64),
    )
    np.testing.assert_array_equal(
        unpack_runs(Cursor(pack_runs(values, counts, counts + 1)), counts, counts + 1), values
    )


@pytest.mark.parametrize("error, saved, moved", [(0.1, 0.95, 0.001), (0.5, 0.983, 0.005)])
def test_the_atlas_shrinks_and_keeps_its_anisotropy(dataset, tmp_path, error, saved, moved):
    data, path = dataset("hcp1065"), tmp_path / "a.bfz"
    compress_tractogram(data / "tracts.tck", path, error)
    before, after = load_tractogram(data / "tracts.tck"), Tractogram.from_streamlines(restored(path))
    assert 1 - path.stat().st_size / before.points.nbytes >= saved and len(after) == len(before)
    assert max(hausdorff(before[at], after[at], 2) for at in range(0, len(before), 100)) <= error
    scalar, bundles = ScalarMap(load_image(data / "qa_1mm.nii.gz")), pd.read_csv(data / "bundles.csv")["bundle"]
    means = [pd.Series(scalar.along(each, each.index).mean).groupby(bundles).mean() for each in (before, after)]
    assert (means[1] / means[0] - 1).abs().median() < moved


def test_a_basis_helps_another_cohort_in_another_place(tmp_path):
    compress_tractogram(arches(0, 400), tmp_path / "first.bfz", 0.2)
    compress_tractogram(Tractogram.from_streamlines([]), tmp_path / "none.bfz", 0.2)
    other, sizes = Tractogram.from_streamlines(line + 70 for line in arches(1, 400)), {}
    for name in ("none", "first"):
        basis = load_basis(tmp_path / f"{name}.bfz")
        sizes[name] = compress_tractogram(other, tmp_path / "b.bfz", 0.2, basis=basis, force=True).file_bytes
    assert sizes["first"] < 0.75 * sizes["none"] and restored(tmp_path / "none.bfz") == []
    np.testing.assert_array_equal(load_basis(tmp_path / "b.bfz").mirrors, basis.mirrors)
    assert max(map(hausdorff, list(other)[:20], restored(tmp_path / "b.bfz"))) <= 0.2


def test_connections_get_templates_by_name(tmp_path):
    labels = np.ones((30, 35, 30), int)
    labels[15:] = 2
    parcellation = Parcellation.from_labels(labels, np.diag([2.0, 2, 2, 1]), {1: "left", 2: "right"})
    compress_tractogram(arches(0), tmp_path / "a.bfz", 0.2, parcellation=parcellation)
    assert load_basis(tmp_path / "a.bfz").names == ("", "left--right")
    assert max(map(hausdorff, list(arches(0))[:20], restored(tmp_path / "a.bfz"))) <= 0.2


def test_indices_values_and_groups_survive_blocks_and_threads(tmp_path, monkeypatch):
    monkeypatch.setattr(compression, "BLOCK_STREAMLINES", 7)
    monkeypatch.setattr(compression, "_CHUNK_POINTS", 2000)
    tracts = arches(0, 60)
    tracts = replace(tracts, per_streamline={"w": np.random.default_rng(0).random((60, 2))}).select(
        tracts.index % 9 > 1
    )
    tracts = replace(tracts, groups={"odd": tracts.index[1::2]})
    for jobs in (1, 3):
        compress_tractogram(tracts, tmp_path / f"{jobs}.bfz", 0.3, jobs=jobs)
    assert (tmp_path / "1.bfz").read_bytes() == (tmp_path / "3.bfz").read_bytes()
    chunks = list(stream_compressed(tmp_path / "1.bfz"))
    for part in (
        lambda each: each.index,
        lambda each: each.per_streamline["w"],
        lambda each: each.groups.get("odd", []),
    ):
        np.testing.assert_array_equal(np.concatenate(list(map(part, chunks))), part(tracts))


def test_any_changed_or_missing_byte_is_refused(tmp_path):
    path = tmp_path / "a.bfz"
    compress_tractogram(arches(0, 20), path, 0.5)
    data = path.read_bytes()
    for at in range(0, len(data), 3):
        for broken in (data[:at], data[:at] + bytes([data[at] ^ 16]) + data[at + 1 :], data + data[: at + 1]):
            path.write_bytes(broken)
            with pytest.raises(InputError, match="damaged"):
                next(stream_compressed(path))


def test_a_right_checksum_does_not_excuse_a_later_version_or_nonsense(tmp_path):
    path = tmp_path / "a.bfz"
    compress_tractogram(Tractogram.from_streamlines([*arches(0, 30), *awkward(np.random.default_rng(0))]), path, 0.5)
    data, messages = path.read_bytes()[:-32], []
    for at in range(8, len(data), 3):
        changed = data[:at] + bytes([data[at] ^ 2]) + data[at + 1 :]
        path.write_bytes(changed + hashlib.sha256(changed).digest())
        try:
            restored(path)
        except InputError as error:
            messages.append(str(error))
    assert "format version 3" in messages[0] and len(messages) > 50


def test_errors_that_cannot_be_kept_are_refused(tmp_path):
    far = Tractogram.from_streamlines([arches(0, 1)[0] + 1e5])
    for tracts, error, message in ((far, 0.1, "too far"), (far, 0, "--error"), (far, np.nan, "--error")):
        with pytest.raises(InputError, match=message):
            compress_tractogram(tracts, tmp_path / "a.bfz", error)
    assert not list(tmp_path.iterdir())


def test_a_stored_file_of_version_1_still_opens():
    lines = [*awkward(np.random.default_rng(0)), *arches(0, 60)]
    back = restored(Path(__file__).parents[1] / "stored" / "tracts_v1.bfz")
    assert len(back) == len(lines) and max(map(hausdorff, lines, back)) <= 0.2
