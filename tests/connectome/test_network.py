import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from dipy.segment.clustering import QuickBundles
from dipy.segment.metric import AveragePointwiseEuclideanMetric
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import map_coordinates

from bayesfiber import InputError, Tractogram, build_connectome, load_parcellation, load_tractogram, save_tractogram
from bayesfiber.connectome import network as network_module
from bayesfiber.connectome.assignment import connections_by_ends, cut_at_regions
from bayesfiber.connectome.quickbundles import NODES, ConnectionClusters
from bayesfiber.connectome.scalars import ScalarMap
from bayesfiber.core.geometry import lengths_mm, resample
from bayesfiber.core.image import Image, Parcellation
from bayesfiber.core.notes import collect_notes
from bayesfiber.core.streaming import EvenSample
from bayesfiber.io.images.files import load_scalar

pytestmark = pytest.mark.filterwarnings("ignore::bayesfiber.core.notes.InputWarning")


@pytest.fixture
def slabs():
    """Three slabs across x, at 0-4, 28-32 and 55-59, in voxels of 1 mm."""
    labels = np.zeros((60, 40, 5), int)
    labels[:5], labels[28:33], labels[55:] = 10, 20, 14175
    return Parcellation.from_labels(labels, np.eye(4), {10: "a", 20: "b", 14175: "c"})


def along_x(*spans):
    return Tractogram.from_streamlines([[[start, y, 2], [stop, y, 2]] for start, stop, y in spans])


def wandering(seed, count=300):
    rng = np.random.default_rng(seed)
    ends = rng.choice([2, 30, 57], (count, 2)) + rng.uniform(-3, 3, (count, 2))
    lines = [
        np.column_stack([np.linspace(*x, 6), rng.uniform(2, 37) + rng.normal(0, 2, 6), rng.uniform(0, 4, 6)])
        for x in ends
    ]
    return Tractogram.from_streamlines(lines)


def ramp(slabs):
    return Image(np.indices(slabs.grid.shape)[0].astype(np.float32), slabs.grid)


def test_each_step_loses_what_it_should(slabs):
    bundle = [(2, 57, 5), (57, 2, 6), (6, 53, 7)]
    tracts = along_x(*bundle, (2, 57, 35), (2, 12, 5), (2, 45, 5), (-200, 57, 5))
    network = build_connectome(tracts, slabs, scalars={"x": ramp(slabs)})
    assert list(network.lost.values()) == [1, 1, 1, 1]
    assert (network.kept, network.connections, network.steps.dilate) == (3, 1, 2)
    found = {name: network[name].loc["c", "a"] for name in ("count", "binary", "clusters", "length", "mean_x", "max_x")}
    assert found == pytest.approx(
        {"count": 3, "binary": 1, "clusters": 1, "length": 157 / 3, "mean_x": 29.5, "max_x": 57}
    )
    assert network.ends_by_dilation == pytest.approx({0: 3 / 7, 1: 3 / 7, 2: 4 / 7, 3: 4 / 7})


def test_exact_duplicates_each_count(slabs):
    network = build_connectome(along_x((2, 57, 5), (2, 57, 5), (57, 2, 5)), slabs)
    assert network["count"].loc["a", "c"] == 3


@pytest.mark.parametrize(("weights", "what", "count"), [("count", "ends", 1), ("count,csa", "points", 3)])
def test_what_lies_outside_the_parcellation_is_counted_and_its_streamline_kept(slabs, weights, what, count):
    lines = [[[2, 5, 2], [20, 5, 9], [40, 5, 9], [57, 5, 2]], [[2, 5, 2], [30, 5, 2], [61, 5, 2]]]
    with collect_notes() as ledger:
        network = build_connectome(Tractogram.from_streamlines(lines), slabs, weights=weights, plain=True)
    assert network.kept == 1
    assert ledger.dropped["streamlines", f"{what} outside parcellation, from its look-ups only"] == count


def test_streamline_weights_weight_counts_and_means(slabs):
    tracts, weights = along_x((2, 57, 5), (4, 55, 6), (3, 56, 6)), np.array([3.0, 0.5, 0.0])
    held = replace(tracts, per_streamline={"sift": weights[:, None]})
    for source, given_weights in ((tracts, weights), (held, "sift")):
        network = build_connectome(source, slabs, plain=True, streamline_weights=given_weights)
        assert network["count"].loc["a", "c"] == 3.5
        assert network["length"].loc["a", "c"] == pytest.approx((3 * 55 + 0.5 * 51) / 3.5)
        assert network.lost["streamlines of weight 0"] == 1
    for wrong, message in ((weights[:2], "2 weights"), (-weights, "weight -3"), ("other", "neither a file")):
        with pytest.raises(InputError, match=message):
            build_connectome(held, slabs, plain=True, streamline_weights=wrong)


def test_a_cut_streamline_serves_every_pair_that_it_passes(slabs):
    network = build_connectome(along_x((2, 57, 5), (20, 57, 5), (10, 31, 5)), slabs, plain=True, cut=True)
    np.testing.assert_array_equal(network.matrices["count"], [[0, 1, 1], [1, 0, 2], [1, 2, 0]])
    np.testing.assert_allclose(network.matrices["length"], [[0, 30, 55], [30, 0, 29], [55, 29, 0]], atol=1e-4)
    assert network.lost["streamlines that pass fewer than two regions"] == 1


def test_pieces_end_in_their_regions_whichever_way_streamlines_run(slabs):
    tracts = wandering(0)
    pieces, connections = cut_at_regions(tracts, slabs)
    np.testing.assert_array_equal(connections_by_ends(pieces, slabs), connections)
    backward, others = cut_at_regions(Tractogram.from_streamlines(line[::-1] for line in tracts), slabs)
    orders = np.lexsort([connections, pieces.index]), np.lexsort([others, backward.index])
    np.testing.assert_allclose(lengths_mm(pieces)[orders[0]], lengths_mm(backward)[orders[1]], atol=1e-3)


@pytest.mark.parametrize(
    "steps", [{"cluster_distance_mm": 3}, {"plain": True}, {"cut": True, "cluster_distance_mm": 3}]
)
def test_chunks_and_threads_do_not_change_the_network(slabs, steps, tmp_path, monkeypatch):
    tracts = wandering(1)
    whole = build_connectome(tracts, slabs, scalars={"x": ramp(slabs)}, **steps, jobs=1)
    save_tractogram(tracts, tmp_path / "a.tck")
    monkeypatch.setattr(network_module, "_CHUNK_POINTS", 50)
    monkeypatch.setattr(network_module, "_CUT_CHUNK_POINTS", 50)
    streamed = build_connectome(tmp_path / "a.tck", slabs, scalars={"x": ramp(slabs)}, **steps, jobs=3)
    assert streamed.lost == whole.lost and whole.kept > 50
    for name, matrix in whole.matrices.items():
        np.testing.assert_allclose(streamed.matrices[name], matrix, rtol=1e-7)


def test_a_faulty_streamline_is_counted_once_in_two_passes(slabs, tmp_path):
    save_tractogram(along_x((2, 2, 5), *[(2, 57, 5)] * 3), tmp_path / "a.tck")
    with collect_notes() as ledger:
        network = build_connectome(tmp_path / "a.tck", slabs, streamline_weights=np.array([9.0, 1, 2, 4]))
    assert ledger.dropped == {("a.tck", "streamlines of zero length"): 1}
    assert network["count"].loc["a", "c"] == 7


def test_no_streamlines_give_an_empty_network_and_distant_ones_are_refused(slabs):
    for cut in (False, True):
        empty = build_connectome(along_x(), slabs, scalars={"x": ramp(slabs)}, cut=cut)
        assert not any(matrix.any() for matrix in empty.matrices.values())
    with pytest.raises(InputError, match="different spaces"):
        build_connectome(along_x((102, 157, 5)), slabs)


@given(st.integers(0, 10**6))
def test_streamed_clusters_are_those_of_dipy(seed):
    curves = resample(wandering(seed, 120), NODES).astype(np.float32)
    connections, clusters = np.arange(120) % 2, ConnectionClusters(8)
    labels = np.concatenate([clusters.add(curves[part], connections[part]) for part in np.split(np.arange(120), 4)])
    for connection in (0, 1):
        members = connections == connection
        theirs = QuickBundles(8, metric=AveragePointwiseEuclideanMetric()).cluster(list(curves[members]))
        assert [list(np.flatnonzero(labels[members] == at)) for at in range(len(theirs))] == [
            list(c.indices) for c in theirs
        ]


def test_a_linearised_streamline_has_the_mean_of_a_dense_one(slabs):
    volume = np.random.default_rng(0).uniform(0.2, 0.8, slabs.grid.shape).astype(np.float32)
    dense = np.linspace([1.3, 2.2, 0.5], [55, 36, 3.4], 3001)
    means = (
        ScalarMap(Image(volume, slabs.grid))
        .along(Tractogram.from_streamlines([dense, dense[::1000]]), np.arange(2))
        .mean
    )
    expected = np.trapezoid(map_coordinates(volume, dense.T, order=1)) / 3000
    assert means[0] == pytest.approx(expected, rel=1e-5)
    assert means[1] == pytest.approx(expected, rel=0.005)


def test_missing_voxels_and_points_outside_are_not_averaged_in(slabs):
    volume = np.full(slabs.grid.shape, 0.5, np.float32)
    volume[20:40], volume[:, 6:] = np.nan, np.nan
    along = ScalarMap(Image(volume, slabs.grid)).along(along_x((-9, 57, 5.4), (2, 57, 20)), np.arange(2))
    np.testing.assert_allclose(along.mean, [0.5, np.nan], rtol=1e-6)
    assert along.outside == 1


@given(st.lists(st.integers(0, 40), min_size=1, max_size=8))
def test_a_sample_is_evenly_spaced_however_the_stream_is_cut(sizes):
    tracts, sample = along_x(*[(0, 1, 0)] * sum(sizes)), EvenSample(10)
    for part in np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1]):
        sample.add(tracts.select(part))
    step = next(2**power for power in range(9) if 10 * 2**power >= sum(sizes))
    assert list(sample.tracts().index) == list(range(0, sum(sizes), step))


@pytest.mark.skipif(not shutil.which("tck2connectome"), reason="MRtrix3 is not installed")
@pytest.mark.parametrize(
    "folder, tracts, labels, scalar",
    [
        ("hcp1065", "tracts.tck", "CerebrA.nii.gz", "qa_1mm.nii.gz"),
        ("hcp1065", "tracts.tck", "CerebrA.nii.gz", "qa_2mm.nii.gz"),
        ("tractor_subject", "streamlines/random.tck", "diffusion/parcellation.nii.gz", "diffusion/dti_FA.nii.gz"),
        ("tractor_subject", "streamlines/wm2gm.trk", "diffusion/parcellation.nii.gz", "diffusion/dti_FA.nii.gz"),
    ],
)
def test_plain_networks_are_those_of_mrtrix(dataset, tmp_path, folder, tracts, labels, scalar):
    tracts, labels, scalar = (dataset(folder) / name for name in (tracts, labels, scalar))
    parcellation = load_parcellation(labels, all_labels=True)
    save_tractogram(load_tractogram(tracts), tmp_path / "a.tck")

    def mrtrix(*options):
        command = ["tck2connectome", "a.tck", labels, "-assignment_end_voxels", "-symmetric", "-quiet", "-force"]
        subprocess.run([*command, "out.csv", *options], cwd=tmp_path, check=True)
        return np.loadtxt(tmp_path / "out.csv", delimiter=",")[np.ix_(parcellation.ids - 1, parcellation.ids - 1)]

    subprocess.run(["tcksample", "a.tck", scalar, "s.txt", "-stat_tck", "mean", "-quiet"], cwd=tmp_path, check=True)
    options = {"scalars": {"s": load_scalar(scalar)}, "weights": ["count", "mean"], "plain": True}
    ours = build_connectome(tracts, parcellation, **options).matrices
    np.testing.assert_array_equal(ours["count"], mrtrix())
    # MRtrix3 gives NaN near a NaN voxel, and averages in 0 for a point outside the image; we leave both out.
    lines = load_tractogram(tracts)
    leaving = np.add.reduceat(load_scalar(scalar).grid.flat_index(lines.points) < 0, lines.offsets[:-1]) > 0
    affected = np.isin(np.arange(ours["count"].size), connections_by_ends(lines, parcellation)[leaving])
    affected = affected.reshape(ours["count"].shape)
    theirs = mrtrix("-scale_file", "s.txt", "-stat_edge", "mean")
    compared = np.isfinite(theirs) & (ours["count"] > 0) & ~affected & ~affected.T
    assert np.isfinite(ours["mean_s"]).all() and compared.sum() > 0.5 * np.count_nonzero(ours["count"])
    np.testing.assert_allclose(ours["mean_s"][compared], theirs[compared], rtol=0.01)
