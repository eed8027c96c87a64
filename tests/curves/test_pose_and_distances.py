import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist
from scipy.spatial.transform import Rotation

import bayesfiber as bf
from bayesfiber.core.geometry import resample
from bayesfiber.curves.distances import energy_distances, scan_distances
from bayesfiber.curves.pose import learn_registration, moved, pose_curves
from bayesfiber.simulate.fibers import simulate_scans
from benchmarks.people import aligned_people, large_clusters, random_pose, registered

ARCUATES = [bf.sample_bundles(f"sub_{number}", "AF_L") for number in range(1, 6)]


def rigid_misfit_mm(first, second):
    first, second = (np.concatenate(scans).reshape(-1, 3) for scans in (first, second))
    return Rotation.align_vectors(first - first.mean(axis=0), second - second.mean(axis=0))[1] / np.sqrt(len(first))


@pytest.mark.parametrize(("method", "largest"), [("rigid", 1.0), ("similarity", 1.2)])
def test_where_real_heads_lay_changes_nothing(method, largest):
    rng, scans = np.random.default_rng(0), list(map(pose_curves, ARCUATES))
    sizes = np.array([1, largest, 1 / largest, 1, 1])
    others = [moved(size * scan, random_pose(rng, 15, 25)) for scan, size in zip(scans, sizes, strict=True)]
    first, second = (list(map(moved, each, learn_registration(each, method)[0])) for each in (scans, others))
    assert rigid_misfit_mm(first, second) < 0.05
    np.testing.assert_allclose(scan_distances(first, method), scan_distances(second, method), atol=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_a_change_of_mix_is_not_taken_for_a_shift(seed):
    rng = np.random.default_rng(seed)
    scans = list(map(pose_curves, simulate_scans([[0.8, 0.2]] * 3 + [[0.2, 0.8]] * 3, 30, rng).values()))
    posed = [moved(scan, random_pose(rng)) for scan in scans]
    misfit = {
        method: rigid_misfit_mm(scans, list(map(moved, posed, learn_registration(posed, method)[0])))
        for method in ("rigid", "centre")
    }
    assert misfit["rigid"] < 1.5 < 5 < misfit["centre"]


@pytest.mark.parametrize("method", ["rigid", "similarity"])
def test_a_new_scan_is_brought_where_its_twin_was(method):
    scans = list(map(pose_curves, ARCUATES))
    motions, registration = learn_registration(scans, method)
    twin = moved(scans[2], random_pose(np.random.default_rng(0)))
    gaps = moved(twin, registration.motions([twin])[0]) - moved(scans[2], motions[2])
    assert np.linalg.norm(gaps, axis=2).mean() < 0.5


def test_scans_of_one_straight_fiber_or_none_get_a_pose():
    line = np.linspace([0, 0, 0], [50, 0, 0], 8)[None]
    motions = learn_registration([line, line[:0], line + 5], "rigid")[0]
    np.testing.assert_allclose(moved(line, motions[0]), moved(line + 5, motions[2]), atol=1e-3)


def test_energy_distance_equals_its_unbiased_definition():
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=(25, 20)), rng.normal(0.5, 1.5, (300, 20))
    expected = 2 * cdist(first, second).mean() - pdist(first).mean() - pdist(second).mean()
    assert energy_distances([first, second])[0, 1] == pytest.approx(expected, rel=0.1)


def test_distances_do_not_grow_as_a_scan_shrinks():
    rng = np.random.default_rng(0)
    scans = [resample(one, 16) for size in (200, 15) for one in simulate_scans([[0.5, 0.5]] * 30, size, rng).values()]
    other = resample(simulate_scans([[0.9, 0.1]] * 2, 200, rng)["scan-01"], 16)
    distances = scan_distances([*scans, other], "none")
    apart = distances[-1, :30].mean()
    assert abs(distances[:30, 30:60].mean()) < 0.1 * apart
    assert distances[-1, 30:60].mean() == pytest.approx(apart, rel=0.25)


def test_a_small_scans_nearest_is_the_same_real_persons(dataset):
    dataset("hcp10_clusters")
    rng, hits = np.random.default_rng(5), []
    for cluster in large_clusters():
        scans = [part for one in aligned_people(cluster) for part in np.split(rng.permutation(one)[:180], [30])]
        distances = scan_distances(registered(scans, rng), "rigid") + np.diag(np.full(len(scans), np.inf))
        hits += list(distances.argmin(axis=1) == np.arange(len(scans)) ^ 1)
    assert np.mean(hits) >= 0.9
