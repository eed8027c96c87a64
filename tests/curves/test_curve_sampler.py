from dataclasses import replace

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp

import bayesfiber as bf
from bayesfiber.curves.fitting.count_problem import CountProblem
from bayesfiber.curves.fitting.counts import CountKernel
from bayesfiber.curves.fitting.gaussians import family_of
from bayesfiber.curves.fitting.nested_problem import NestedProblem
from bayesfiber.curves.fitting.scaling import Scaling
from bayesfiber.curves.sampler import atoms
from bayesfiber.curves.sampler.chain import Ladder
from bayesfiber.curves.sampler.concentration import draw_concentration
from bayesfiber.curves.sampler.data import make_data
from bayesfiber.curves.sampler.guide import PROPOSALS
from bayesfiber.curves.sampler.parameters import draw_gaussians, evaluate_mixture
from bayesfiber.curves.sampler.reassign import reassign_fibers
from bayesfiber.curves.sampler.split_atoms import split_and_merge_atoms
from bayesfiber.curves.sampler.state import fibers_using, make_state
from bayesfiber.curves.sampler.sweep import (
    sweep_fibers,
    update_inner_concentration,
)
from bayesfiber.posterior.partition import coclustering
from tests.curves import exact

PRIOR = bf.GaussianPrior(scatter=3.0, mean_weight=0.5, extra_dof=2.0)
BLOCKS = (2, 3)
POINTS = np.random.default_rng(3).normal(size=(5, 5))
# Not cached: the cache would miss changes to the moves.
lean_kernel = numba.njit(_nrt=False)
GAMMA = np.full((2, 2), 3.0)


def atom_of(points, blocks):
    family = family_of(PRIOR, blocks, 30)
    atom = family.empty.copy()
    for point in points:
        atoms.update(family, atom, point, 1, np.zeros(sum(blocks)))
    return family, atom


@given(st.lists(st.integers(1, 4), min_size=1, max_size=3), st.integers(2, 8), st.integers(0, 99))
def test_atom_densities_equal_a_chain_of_student_t(blocks, count, seed):
    points = np.random.default_rng(seed).normal(size=(count, sum(blocks)))
    whole, rest = (np.log(exact.evidence(part, blocks, PRIOR)) for part in (points, points[1:]))
    family, atom = atom_of(points, blocks)
    assert atoms.log_marginal(family, atom) == pytest.approx(whole)
    assert atoms.log_held_out(family, atom, points[0]) == pytest.approx(whole - rest)
    combined, work = np.empty((2, len(atom)))
    atoms.combine(family, atom_of(points[:1], blocks)[1], atom_of(points[1:], blocks)[1], combined, work)
    np.testing.assert_allclose(combined, atom, atol=1e-10)
    atoms.update(family, atom, points[0], -1, np.zeros(sum(blocks)))
    assert atoms.log_predictive(family, atom, points[0]) == pytest.approx(whole - rest)


def test_drawn_gaussians_have_the_normal_inverse_wishart_moments():
    points = POINTS[:, :3] + 2
    family, atom = atom_of(points, (3,))
    mean, root = draw_gaussians(family, np.tile(atom, (100_000, 1)), np.random.default_rng(0))
    weight, dof, centre = PRIOR.mean_weight + 5, PRIOR.dof([3]) + 5, points.sum(axis=0) / (PRIOR.mean_weight + 5)
    scatter = PRIOR.scatter * np.eye(3) + points.T @ points - weight * np.outer(centre, centre)
    precision, wishart = root @ root.swapaxes(1, 2), stats.wishart(dof, np.linalg.inv(scatter))
    np.testing.assert_allclose(precision.mean(axis=0), wishart.mean(), atol=0.02)
    np.testing.assert_allclose(precision.var(axis=0), wishart.var(), rtol=0.04)
    np.testing.assert_allclose(mean.mean(axis=0), centre, atol=0.01)
    np.testing.assert_allclose(np.cov(mean.T), stats.invwishart(dof, scatter).mean() / weight, atol=0.015)


def test_mixture_density_and_labels_equal_scipys():
    rng = np.random.default_rng(0)
    family, atom = atom_of([], BLOCKS)
    mean, root = draw_gaussians(family, np.tile(atom, (3, 1)), rng)
    weight, points = np.array([0.5, 0.3, 0.2]), rng.normal(size=(600, 5))
    terms = np.log(weight) + np.column_stack(
        [stats.multivariate_normal(m, np.linalg.inv(r @ r.T)).logpdf(points) for m, r in zip(mean, root, strict=True)]
    )
    density, best = evaluate_mixture(points, weight, mean, root)
    np.testing.assert_allclose(density, logsumexp(terms, axis=1))
    np.testing.assert_allclose(terms[np.arange(600), best], terms.max(axis=1))
    doubtful = (terms.max(axis=1) - density).argmin()
    drawn = evaluate_mixture(np.tile(points[doubtful], (20_000, 1)), weight, mean, root, rng)[1]
    np.testing.assert_allclose(
        np.bincount(drawn, minlength=3) / 20_000, np.exp(terms - density[:, None])[doubtful], atol=0.015
    )


def test_concentration_follows_its_posterior():
    counts, rng, draws = np.array([[5, 1, 0, 2], [0, 0, 0, 0], [9, 0, 0, 0]]), np.random.default_rng(0), [1.0]
    for _ in range(20_000):
        draws.append(draw_concentration(draws[-1], counts, GAMMA[0], rng))
    mass = np.prod([exact.dirichlet_multinomial(np.repeat(np.arange(4), row), 4) for row in counts], axis=0)
    expected = exact.over_concentration(mass * exact.GRID) / exact.over_concentration(mass)
    assert np.mean(draws) == pytest.approx(expected, rel=0.02)


@lean_kernel
def only_gibbs(state, data, sweeps, rng):
    for _ in range(3):
        reassign_fibers(state, data, fibers_using(state, data, 0), False, rng)
    update_inner_concentration(state, data, rng)


@lean_kernel
def only_splits_and_merges(state, data, sweeps, rng):
    split_and_merge_atoms(state, data, fibers_using(state, data, 0), 12, rng)
    update_inner_concentration(state, data, rng)


@pytest.mark.parametrize(
    ("sweep", "heats"),
    [
        (sweep_fibers, []),
        (sweep_fibers, [0.3]),
        *(pytest.param(move, [], marks=pytest.mark.slow) for move in (only_gibbs, only_splits_and_merges)),
    ],
)
def test_fiber_sampler_matches_the_enumerated_posterior(sweep, heats):
    data = make_data([POINTS], family_of(PRIOR, BLOCKS, 5), GAMMA)
    ladder = Ladder([make_state(data, 1, 3, np.zeros(1), np.zeros(5))], data, sweep, np.random.default_rng(0))
    ladder.add_temperatures(1 + len(heats))
    for state, heat in zip(ladder.states[1:], heats, strict=True):
        state.heat[0] = heat
    draws = []
    for _ in range(12_000):
        ladder.advance(2)
        draws.append(ladder.cold.labels.slot.copy())
    expected = exact.mixture_posterior(5, 3, lambda members: exact.evidence(POINTS[members], BLOCKS, PRIOR))
    assert max(expected.values()) < 0.5
    assert exact.total_variation(draws, expected) < 0.03


@pytest.mark.parametrize(
    ("kinds", "options"),
    [
        *((None, one) for one in ({}, {"shared_atoms": True}, {"counts": True})),
        pytest.param(None, {"weights": "sticks", "counts": True}, marks=pytest.mark.slow),
        *(([kind], {}) for kind in (0, 2, 4)),
    ],
)
def test_nested_sampler_matches_the_enumerated_posterior(kinds, options):
    owner, counts = np.array([0, 0, 1, 1, 2]), np.array([3, 4, 1, 0])
    model = bf.NestedMixture(prior=PRIOR, count_prior=PRIOR, max_clusters=3, max_components=3, shared_atoms=False)
    model = replace(model, **options)
    scaling = Scaling(("shape", "translation"), BLOCKS, np.zeros(5), np.ones(5))
    problem = NestedProblem(
        model,
        list("abcd"),
        [POINTS[owner == scan] for scan in range(4)],
        CountKernel.scaled_to(counts, PRIOR, "log"),
        scaling,
    )
    rng, draws = np.random.default_rng(0), []
    ladder = Ladder(problem.starts([rng]), problem.data_for_chain(), problem.move, rng)
    if kinds:
        # One kind of move alone, at lopsided rates that stay as they are.
        guide = ladder.data.guide
        guide.rate[kinds] = (guide.hope * rng.uniform(0.1, 1, guide.hope.shape))[kinds]
        guide.rate[np.setdiff1d(range(len(guide.rate)), kinds)] = 0
        guide.running_rate[:], guide.ledger[PROPOSALS] = guide.rate.cumsum(), 3
    # Sticks refuse some sweeps, so they need more draws for the same error.
    for _ in range(25_000 if model.weights == "sticks" else 10_000):
        if kinds:
            problem.sweep(ladder.cold, ladder.data, 4, rng)
        else:
            ladder.advance(2 if model.weights == "sticks" else 4)
        draws.append(ladder.cold.labels.scan.copy())
    expected = exact.nested_posterior(
        owner,
        scans=4,
        clusters=3,
        slots=3,
        shared=model.shared_atoms,
        atom_evidence=lambda members: exact.evidence(POINTS[members], BLOCKS, PRIOR),
        cluster_evidence=lambda members: (
            exact.count_evidence(counts[members], problem.count_kernel) if model.counts else 1
        ),
        weights=model.weights,
    )
    assert max(expected.values()) < 0.6
    assert exact.total_variation(draws, expected) < 0.025


def test_a_chain_learns_to_spend_little_on_scans_that_clearly_differ():
    rng = np.random.default_rng(0)
    scans = [rng.normal(centre, 1, (60, 5)) for centre in (-6, -6, 6, 6)]
    scaling = Scaling(("shape", "translation"), BLOCKS, np.zeros(5), np.ones(5))
    problem = NestedProblem(
        bf.NestedMixture(shared_atoms=False),
        list("abcd"),
        scans,
        CountKernel.scaled_to([60] * 4, PRIOR, "log"),
        scaling,
    )
    ladder = Ladder(problem.starts([rng]), problem.data_for_chain(), problem.sweep, rng)
    ladder.advance(2000)
    assert coclustering(ladder.cold.labels.scan[None])[0].tolist() == [1, 1, 0, 0]
    assert ladder.data.guide.rate[0, 0, 2] < problem.data.guide.rate[0, 0, 2] / 20
    assert not problem.data.guide.tried.any()


@pytest.mark.parametrize(
    ("cuts", "weights"), [("log", "dirichlet"), pytest.param("even", "sticks", marks=pytest.mark.slow)]
)
def test_count_sampler_matches_the_enumerated_posterior(cuts, weights):
    counts, prior = np.array([0, 0, 1, 4, 6]), bf.GaussianPrior(0.5, 0.3)
    problem = CountProblem(bf.CountMixture(prior=prior, max_clusters=3, cuts=cuts, weights=weights), counts)
    rng, data, draws = np.random.default_rng(0), problem.data_for_chain(), []
    state = problem.starts([rng])[0]
    for _ in range(40_000 if weights == "sticks" else 15_000):
        problem.move(state, data, 1, rng)
        draws.append(state.labels.slot.copy())
    expected = exact.mixture_posterior(5, 3, lambda each: exact.count_evidence(counts[each], problem.kernel), weights)
    assert exact.total_variation(draws, expected) < 0.03


def test_without_data_the_sticks_come_out_in_their_prior_order():
    problem = CountProblem(bf.CountMixture.paper(max_clusters=4), [3])
    rng, data, first = np.random.default_rng(0), problem.data_for_chain(), []
    state = problem.starts([rng])[0]
    for _ in range(5000):
        problem.move(state, data, 1, rng)
        first.append(problem.draw_parameters(state, rng)["weight"])
    left = exact.GRID / (1 + exact.GRID)
    expected = [exact.over_concentration(left**stick * (1 - left * (stick < 3))) for stick in range(4)]
    np.testing.assert_allclose(np.mean(first, axis=0), expected, atol=0.02)
