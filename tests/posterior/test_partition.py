import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import entropy
from sklearn.metrics import adjusted_rand_score, mutual_info_score, rand_score

from bayesfiber.posterior.partition import item_probabilities, point_partition, rand_indices, relabelling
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
