import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from scipy.stats import entropy
from sklearn.metrics import adjusted_rand_score, mutual_info_score, rand_score

from bayesfiber.core.geometry import resample
from bayesfiber.curves.fitting.energy import energy_distances
from bayesfiber.curves.fitting.fusion import find_neighbourhood, fuse
from bayesfiber.posterior.partition import item_probabilities, point_partition, rand_indices, relabelling
from bayesfiber.simulate.fibers import simulate_bundles
from tests.curves.exact import canonical, partitions

SEEDS = st.integers(0, 10_000)


@given(SEEDS, st.integers(1, 5))
def test_rand_indices_equal_scikit_learns(seed, clusters):
    first, second = np.random.default_rng(seed).integers(clusters, size=(2, 30))
    assert rand_indices(first, second) == pytest.approx((rand_score(first, second), adjusted_rand_score(first, second)))


def test_the_point_partition_has_the_least_expected_variation_of_information():
    rng = np.random.default_rng(1)
    draws = np.tile([0, 0, 0, 1, 1], (20, 1))
    # Every draw has one item astray, so the answer is none of them.
    draws[np.arange(20), np.arange(20) % 5] = 2
    draws = np.array([rng.permutation(3)[labels] for labels in draws])
    loss = lambda labels: sum(entropy(np.bincount(labels)) - 2 * mutual_info_score(labels, draw) for draw in draws)  # noqa: E731
    assert canonical(point_partition(draws)) == min(partitions(5, 3), key=loss) == (0, 0, 0, 1, 1)
    np.testing.assert_allclose(item_probabilities(point_partition(draws), draws)[:3], 0.8)


@given(SEEDS)
def test_relabelling_undoes_a_switch_of_labels(seed):
    rng = np.random.default_rng(seed)
    reference = np.repeat(np.arange(3), 6)
    switched = rng.permutation(7)[reference]
    renumbered = relabelling(reference, switched, 7)
    assert sorted(renumbered) == list(range(7))
    np.testing.assert_array_equal(renumbered[switched], reference)


def test_fusion_joins_the_tiles_of_a_bundle_and_keeps_bundles_apart():
    rng = np.random.default_rng(0)
    tracts, bundle = simulate_bundles([120, 120], rng)
    curves = resample(tracts, 16)
    tiles = 2 * bundle + (curves[:, :, 1].mean(axis=1) > 0)
    curves[::2] = curves[::2, ::-1].copy()
    assert canonical(fuse(tiles, 6, find_neighbourhood(curves))) == (0, 0, 1, 1, 2, 3)
    assert canonical(fuse(tiles, 4, find_neighbourhood(curves), threshold=1e6)) == (0, 1, 2, 3)


def test_energy_distance_equals_its_definition_on_large_samples():
    rng = np.random.default_rng(0)
    owner, weight, mean = np.array([0, 0, 1]), np.array([0.3, 0.7, 1.0]), rng.normal(size=(3, 4))
    root = np.tril(rng.normal(0, 0.4, (3, 4, 4)), -1) + np.eye(4) * [[[1]], [[2]], [[0.7]]]

    def sample(labels):
        return mean[labels] + np.linalg.solve(root[labels].swapaxes(1, 2), rng.normal(size=(len(labels), 4, 1)))[..., 0]

    x, y = sample(np.repeat([0, 1], [1200, 2800])), sample(np.full(4000, 2))
    expected = 2 * cdist(x, y).mean() - cdist(x, x).mean() - cdist(y, y).mean()
    found = np.mean([energy_distances(owner, weight, mean, root, 2, rng)[0, 1] for _ in range(200)])
    assert found == pytest.approx(expected, rel=0.05)
