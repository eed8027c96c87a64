import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import gammaln, softmax

from bayesfiber.atlas.sampler.families import Gaussians, Multinomials
from bayesfiber.atlas.sampler.gibbs import GibbsChain
from bayesfiber.atlas.sampler.mixture import Mixture, Weights

COUNTS = np.array([[2.0, 1, 0, 0], [1.5, 0.5, 1, 0], [0, 1, 2, 0], [0, 0.2, 2.8, 0]])
FORM = np.array([[0.3], [-0.2], [1.0], [0.6]])
POINTS = np.array([[0.1, 0.4], [-0.3, 0.2], [1.0, -0.5], [1.2, -0.1]])


def log_polya(alpha, counts):
    return (gammaln(alpha + counts) - gammaln(alpha)).sum() + gammaln(alpha.sum()) - gammaln(alpha.sum() + counts.sum())


def multinomial_evidence(members, alpha, centre, weight):
    if not members.any():
        return 0.0
    size = members.sum()
    form = stats.multivariate_normal(np.full(size, centre), np.eye(size) + 1 / weight).logpdf(FORM[members, 0])
    # The sampler leaves out the terms of the item alone.
    return log_polya(alpha, COUNTS[members].sum(axis=0)) + form - stats.norm.logpdf(FORM[members]).sum()


def gaussian_evidence(members, family):
    """By the chain rule, with Student predictive densities."""
    total, mean, weight, dof, scale = 0.0, np.zeros(2), family.mean_weight, family.dof, family.scatter * np.eye(2)
    for point in POINTS[members]:
        total += stats.multivariate_t(mean, scale * (weight + 1) / (weight * (dof - 1)), dof - 1).logpdf(point)
        scale = scale + weight / (weight + 1) * np.outer(point - mean, point - mean)
        mean, weight, dof = (weight * mean + point) / (weight + 1), weight + 1, dof + 1
    return total


def distance_from_enumeration(mixture, log_joint, sweeps):
    slots = len(mixture.weights.part)
    exact = softmax([log_joint(np.array(labels)) for labels in itertools.product(range(slots), repeat=4)])
    chain = GibbsChain(mixture, np.zeros((slots, mixture.statistics.shape[1])), np.random.default_rng(0))
    visits = np.zeros(len(exact))
    for _ in range(sweeps):
        chain.advance(1)
        visits[np.ravel_multi_index(chain.labels, (slots,) * 4)] += 1
    pairs = (exact.reshape((slots,) * 4), visits.reshape((slots,) * 4) / sweeps)
    others = [tuple({0, 1, 2, 3} - set(pair)) for pair in itertools.combinations(range(4), 2)]
    return max(np.abs(pairs[0].sum(axes) - pairs[1].sum(axes)).max() for axes in others)


def test_gibbs_with_an_atlas_prior_matches_the_enumerated_posterior():
    alpha = np.array([[3, 1, 0.2, 1.5], [1, 2, 0.5, 0.1], [0.3, 1, 3, 0.6]])
    centre, weight = np.array([[0.0], [0.4], [1.0]]), np.array([[2.0], [1.0], [0.5]])
    # Two components with parameters, one without, and the background.
    weights = Weights(np.array([1.5, 0.7, 1.0]), np.array([0, 1, 0, 2]), np.array([2.0, 3.0, 0.6, 1.0]))
    family, background = Multinomials(alpha[:2], centre[:2], weight[:2]), np.array([-4.0, -3.5, -5.0, -3.0])
    profile = alpha[2] / alpha[2].sum()
    fixed = family.rows({"profile": profile[None], "form": centre[2:]})
    mixture = Mixture(np.c_[np.ones(4), FORM, COUNTS], family, weights, background, fixed=fixed)
    piece = COUNTS @ np.log(profile) + (stats.norm.logpdf(FORM, centre[2]) - stats.norm.logpdf(FORM))[:, 0]

    def log_joint(labels):
        sizes = np.bincount(labels, minlength=4)
        prior = log_polya(weights.bundle, weights.by_bundle(sizes)) + log_polya(weights.part[::2], sizes[::2])
        each = [multinomial_evidence(labels == j, alpha[j], centre[j, 0], weight[j, 0]) for j in range(2)]
        return prior + sum(each) + piece[labels == 2].sum() + background[labels == 3].sum()

    assert distance_from_enumeration(mixture, log_joint, 5000) < 0.025


@pytest.mark.parametrize("kind", ["multinomial", "gaussian"])
def test_gibbs_without_an_atlas_matches_the_enumerated_posterior(kind):
    if kind == "multinomial":
        statistics = np.c_[np.ones(4), FORM, COUNTS]
        family = Multinomials(np.full((1, 4), 0.8), np.array([[0.4]]), np.array([[1.0]]))
        evidence = lambda members: multinomial_evidence(members, family.alpha[0], 0.4, 1.0)  # noqa: E731
    else:
        statistics, family = Gaussians.statistics(POINTS), Gaussians(2, 0.6, 0.7, 4.0)
        evidence = lambda members: gaussian_evidence(members, family)  # noqa: E731
    members = np.array([True, True, False, True])
    assert family.log_evidence(statistics[members].sum(axis=0)[None])[0] == pytest.approx(evidence(members))

    def log_joint(labels):
        return log_polya(np.ones(2), np.bincount(labels, minlength=2)) + evidence(labels == 0) + evidence(labels == 1)

    assert distance_from_enumeration(Mixture(statistics, family, Weights.flat(2, 1.0)), log_joint, 12_000) < 0.04


@given(st.integers(0, 10**6))
def test_the_e_step_equals_dense_arithmetic(seed):
    rng = np.random.default_rng(seed)
    statistics = np.c_[np.ones(9), rng.normal(size=9), rng.poisson(0.8, (9, 5))]
    family = Multinomials(rng.uniform(0.1, 2, (3, 5)), rng.normal(size=(3, 1)), np.ones((3, 1)))
    mixture = Mixture(statistics, family, Weights.flat(4, 1.0), rng.normal(-6, 1, 9))
    rows, log_weights = mixture.estimate(np.zeros((4, 7)))
    expected = softmax(mixture.densities(rows) + log_weights, axis=1).T @ statistics
    np.testing.assert_allclose(
        mixture.expect(mixture.offers(rows, log_weights), rows, log_weights)[0], expected, atol=1e-4
    )


def test_the_mode_takes_the_positive_part():
    family = Multinomials(np.array([[3.0, 0.2, 1.0]]), np.zeros((1, 0)), np.ones((1, 1)), mode=True)
    np.testing.assert_allclose(family.estimate(np.array([[1, 4, 0.5, 2]]))["profile"], [[0.75, 0, 0.25]], atol=1e-6)
