import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayesfiber.studies.bootstrap import Regression, family_wise_p


def refitted(values, nuisance, tested, family):
    """The robust t by the book: least squares, with each family's squared score enlarged for its leverage."""
    design = np.column_stack([nuisance, tested])
    inverse = np.linalg.pinv(design)
    weights, residuals, hat = inverse[-1], values - design @ inverse @ values, design @ inverse
    robust = 0
    for rows in (family == one for one in np.unique(family)):
        if (own := weights[rows] @ weights[rows]) > 1e-12:
            robust += (
                (weights[rows] @ residuals[rows]) ** 2
                * own
                / (own - weights[rows] @ hat[np.ix_(rows, rows)] @ weights[rows])
            )
    pooled = residuals @ residuals / (len(values) - np.linalg.matrix_rank(design)) * (weights @ weights)
    return weights @ values / np.sqrt(max(robust, pooled / 2))


@given(st.integers(0, 999), st.sampled_from([1, 4]), st.booleans())
def test_a_resample_equals_a_refit_to_flipped_null_residuals(seed, size, within):
    rng, size = np.random.default_rng(seed), 4 if within else size
    family, starts = np.arange(48) // size, np.arange(0, 48, size)
    values, nuisance, tested = (rng.normal(size=(48, width)) for width in (3, 2, 1))
    values[:, 1:][rng.random((48, 2)) < 0.1] = np.nan
    estimates, terms = Regression(nuisance, tested, starts if within else np.zeros(1, int), starts).fit(values)
    signs = np.column_stack([np.ones(len(starts)), rng.choice([-1.0, 1.0], (len(starts), 2))])
    ours, null = (
        terms.statistics(signs, 1),
        np.column_stack([np.eye(len(starts))[family] if within else np.ones(48), nuisance]),
    )
    np.testing.assert_allclose(ours[:, 0], estimates.statistic, atol=1e-4)
    np.testing.assert_allclose(estimates.effect / estimates.standard_error, estimates.statistic)
    for place, resample in itertools.product(range(3), range(3)):
        rows = np.isfinite(values[:, place])
        residuals = values[rows, place] - null[rows] @ np.linalg.lstsq(null[rows], values[rows, place])[0]
        flipped = residuals * signs[family[rows], resample]
        assert ours[place, resample] == pytest.approx(
            refitted(flipped, null[rows], tested[rows], family[rows]), abs=1e-3
        )


def test_p_values_approach_those_of_all_sign_flips():
    values, group = np.random.default_rng(0).normal(size=(10, 4)), np.repeat([0.0, 1], 5)[:, None]
    values[5:, 0] += 2
    regression = Regression(np.zeros((10, 0)), group, np.zeros(1, int), np.arange(10))
    estimates, terms = regression.fit(values)
    every = np.abs(terms.statistics(np.array(list(itertools.product([-1.0, 1], repeat=10))).T, 1)).max(axis=0)
    drawn = np.abs(np.vstack(list(regression.resampled(terms, 20_000, 0)))[1:]).max(axis=1)
    size = np.abs(estimates.statistic)
    np.testing.assert_allclose(
        family_wise_p(size, drawn), (every[:, None] >= size * (1 - 1e-4)).mean(axis=0), atol=0.012
    )
