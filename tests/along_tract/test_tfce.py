import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayesfiber.along_tract.tfce import Enhancement, enhance, raise_to_largest


def tfce(values, offsets=None, extent=2.0, height=2.0):
    offsets = np.array(offsets or [0, len(values)])
    return enhance(np.array([values], float), Enhancement.along(offsets, extent, height))[0]


def by_slabs(values, extent, height):
    """The integral, one slab between successive heights at a time."""
    total = np.zeros(len(values))
    for low, high in itertools.pairwise(np.unique([0, *np.abs(values)])):
        signs = np.sign(values) * (np.abs(values) >= high)
        sizes = [len(list(run)) for _, run in itertools.groupby(signs)]
        total += signs * np.repeat(sizes, sizes) ** extent * (high ** (height + 1) - low ** (height + 1)) / (height + 1)
    return total


@pytest.mark.parametrize(("extent", "expected"), [(2, 24), (0.5, 4.6188)])
def test_a_plateau_has_its_closed_form(extent, expected):
    np.testing.assert_allclose(tfce([0, 2, 2, 2, 0], extent=extent), np.array([0, 1, 1, 1, 0]) * expected, rtol=1e-6)


def test_extents_end_with_the_tract_the_sign_and_a_gap():
    values = tfce([3, 3, 3, -3, -3, np.nan, -3], offsets=[0, 1, 7])
    np.testing.assert_allclose(values, [9, 36, 36, -36, -36, 0, -9])


@given(
    st.lists(st.integers(-3, 6).map(float) | st.floats(-2, 6), min_size=1, max_size=40),
    st.sampled_from([0.0, 0.5, 2.0]),
    st.sampled_from([0.0, 1.5, 2.0]),
)
def test_any_profile_has_its_closed_form(values, extent, height):
    expected = by_slabs(np.array(values), extent, height)
    np.testing.assert_allclose(tfce(values, None, extent, height), expected, atol=1e-9)


def test_the_stepped_sum_of_mne_approaches_ours():
    from mne.stats import permutation_cluster_1samp_test

    values = np.convolve(np.random.default_rng(0).normal(0.2, 1, 64), np.ones(5) / 2, "valid")
    ours, errors = np.abs(tfce(values)), []
    for step in (0.1, 0.01, 0.001):
        threshold = {"start": 0, "step": step, "e_power": 2, "h_power": 2}
        theirs = permutation_cluster_1samp_test(
            np.ones((2, 60)), threshold, 1, stat_fun=lambda _: values, out_type="indices", verbose="error"
        )[0]
        errors.append(np.abs(np.abs(theirs) - ours).max() / ours.max())
    assert errors[0] > 4 * errors[1] > 16 * errors[2]
    assert errors[2] < 2e-3


@given(st.integers(0, 999), st.sampled_from([0.5, 2]))
def test_the_largest_value_is_found_without_enhancing_every_run(seed, extent_power):
    rng, settings = np.random.default_rng(seed), Enhancement.along(np.array([0, 30]), extent_power, 2)
    statistics = rng.normal(size=(20, 30)).cumsum(axis=1).round().astype(np.float32)
    expected = np.abs(enhance(statistics.astype(float), settings)).max(axis=1)
    largest = (floor := expected * rng.uniform(0, 1.3, 20)).copy()
    raise_to_largest(statistics, settings, largest)
    np.testing.assert_allclose(largest, np.maximum(expected, floor))
