"""Our compiled loops over streamlines, beside the DIPY functions that we could have used instead."""

import argparse
from collections.abc import Callable

import numpy as np
from dipy.segment.clustering import QuickBundles
from dipy.segment.metricspeed import AveragePointwiseEuclideanMetric
from dipy.tracking.streamline import Streamlines, length, set_number_of_points, values_from_volume

from bayesfiber import Tractogram, load_parcellation, load_tractogram
from bayesfiber.connectome.assignment import connections_by_ends
from bayesfiber.connectome.dilation import default_passes, dilate
from bayesfiber.connectome.quickbundles import NODES, ConnectionClusters, by_connection
from bayesfiber.connectome.scalars import ScalarMap
from bayesfiber.core.geometry import lengths_mm, resample
from bayesfiber.core.notes import collect_notes
from bayesfiber.io.images.files import load_image
from benchmarks.datasets import dataset
from benchmarks.measure import timed

THRESHOLD_MM = 8.0


def compare(what: str, ours: Callable[[], np.ndarray], peer: Callable[[], np.ndarray], tolerance: float) -> None:
    ours()  # Compiles or loads the kernels.
    (found, seconds), (expected, peer_seconds) = timed(ours), timed(peer)
    agree = np.isclose(found, expected, rtol=0, atol=tolerance).mean()
    print(
        f"{what}: ours {seconds:.3f} s, DIPY {peer_seconds:.3f} s, peer / ours {peer_seconds / seconds:.1f}; "
        f"{agree:.2%} agree within {tolerance:g}"
    )


def our_cluster_sizes(curves: np.ndarray, connections: np.ndarray) -> np.ndarray:
    """The size of each streamline's cluster, which is what decides whether it is an outlier."""
    labels = ConnectionClusters(THRESHOLD_MM).add(curves, connections)
    _, cluster, sizes = np.unique(connections * len(curves) + labels, return_inverse=True, return_counts=True)
    return sizes[cluster]


def dipy_cluster_sizes(curves: np.ndarray, connections: np.ndarray) -> np.ndarray:
    sizes = np.zeros(len(curves), int)
    for _, members in by_connection(connections):
        for cluster in QuickBundles(THRESHOLD_MM, metric=AveragePointwiseEuclideanMetric()).cluster(curves[members]):
            sizes[members[cluster.indices]] = len(cluster)
    return sizes


def dipy_means(volume: np.ndarray, affine: np.ndarray, lines: Streamlines) -> np.ndarray:
    return np.array([np.mean(values) for values in values_from_volume(volume, lines, affine)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--copies", type=int, default=20, help="shifted copies of the atlas's 10,403 streamlines")
    data, rng = dataset("hcp1065"), np.random.default_rng(0)
    with collect_notes():
        atlas, regions = load_tractogram(data / "tracts.tck"), load_parcellation(data / "CerebrA.nii.gz")
    copies = range(parser.parse_args().copies)
    tracts = Tractogram.from_streamlines(line + rng.normal(0, 1, 3) for _ in copies for line in atlas)
    lines, image = Streamlines(tracts), load_image(data / "qa_1mm.nii.gz")
    print(f"{len(tracts):,} streamlines, on one thread")

    connections = connections_by_ends(tracts, dilate(regions, default_passes(regions.grid.voxel_size_mm.mean())))
    curves, connections = resample(tracts, NODES).astype(np.float32)[connections >= 0], connections[connections >= 0]
    compare(
        f"QuickBundles in {len(np.unique(connections)):,} connections",
        lambda: our_cluster_sizes(curves, connections),
        lambda: dipy_cluster_sizes(curves, connections),
        0,
    )
    compare("lengths", lambda: lengths_mm(tracts), lambda: length(lines), 1e-3)
    compare(
        "resampling",
        lambda: resample(tracts, NODES),
        lambda: set_number_of_points(lines, nb_points=NODES).get_data().reshape(-1, NODES, 3),
        1e-3,
    )
    compare(
        f"mean of an image of 0 to 255 along {len(atlas):,} streamlines, ours by length and DIPY's by point",
        lambda: ScalarMap(image).along(atlas, np.arange(len(atlas))).mean,
        lambda: dipy_means(image.data, image.grid.affine, Streamlines(atlas)),
        2,
    )


if __name__ == "__main__":
    main()
