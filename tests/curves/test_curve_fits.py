from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import adjusted_rand_score

import bayesfiber as bf
from bayesfiber.core.geometry import resample
from bayesfiber.curves.fitting.nested_problem import NestedProblem
from bayesfiber.curves.fitting.unsampled import LEAST_A_SCAN, sampled_rows
from bayesfiber.curves.sampler.regroup import regroup_fibers
from bayesfiber.posterior.convergence import r_hat_and_ess
from bayesfiber.posterior.sampling import Sampling
from bayesfiber.simulate.fibers import simulate_bundles, simulate_scans, with_repeats
from benchmarks.curve_cases import FOUR_BUNDLES, bundles
from benchmarks.people import random_pose

pytestmark = pytest.mark.filterwarnings("ignore::bayesfiber.core.notes.InputWarning")
MIXES = np.repeat([[0.6, 0.3, 0.1], [0.2, 0.6, 0.2], [0.2, 0.2, 0.6]], 3, axis=0)
PLANTED = np.repeat(np.arange(3), 3)
SHORT = {"chains": 2, "draws": 50, "budget": 1}


@pytest.fixture(scope="module")
def three():
    tracts, truth = simulate_bundles([90, 60, 30], np.random.default_rng(0))
    features = bf.ShapeSpace.learn(tracts).transform(tracts)
    return tracts, truth, features, bf.FiberMixture().fit(features)


@pytest.fixture(scope="module")
def nine(three):
    """Three groups that lie 3.5 mm apart, where fibers within a bundle spread by 2 mm."""
    rng = np.random.default_rng(0)
    tracts = {
        f"scan-{at}": simulate_bundles([60, 40], rng, shift_mm=3.5 * group)[0] for at, group in enumerate(PLANTED)
    }
    return bf.Scans.from_tractograms(tracts, space=three[2].space, register="none")


@pytest.fixture(scope="module")
def nine_fit(nine):
    return bf.NestedMixture(shared_atoms=False).fit(nine, draws=100, budget=1)


def test_simulated_bundles_are_found_with_their_shares(three):
    _, truth, _, fit = three
    assert fit.diagnose().verdict == "ok"
    assert adjusted_rand_score(truth, fit.labels["cluster"]) == 1
    assert ((fit.clusters["low"] < [1 / 2, 1 / 3, 1 / 6]) & (fit.clusters["high"] > [1 / 2, 1 / 3, 1 / 6])).all()
    assert fit.cluster_count.idxmax() == 3


@pytest.mark.slow
def test_four_real_bundles_are_separated_whatever_their_order_and_direction(dataset):
    dataset("hcp1065")
    tracts, truth = bundles(FOUR_BUNDLES)
    rng = np.random.default_rng(0)
    order = rng.permutation(len(tracts))
    shuffled = bf.Tractogram.from_streamlines(tracts[at][:: rng.choice([-1, 1])] for at in order)
    first, second = (
        bf.FiberMixture().fit(bf.ShapeSpace.learn(one).transform(one), **SHORT).labels for one in (tracts, shuffled)
    )
    assert adjusted_rand_score(truth, first["cluster"]) >= 0.9
    assert adjusted_rand_score(second["cluster"], first["cluster"].iloc[order]) > 0.99


def test_one_seed_gives_one_result_whatever_the_threads_and_repeats(three):
    tracts, _, features, _ = three
    repeated = features.space.transform(with_repeats(tracts, 1 / 3, np.random.default_rng(0)))
    one, two = (bf.FiberMixture().fit(data, jobs=jobs, **SHORT) for data, jobs in ((features, 1), (repeated, 2)))
    np.testing.assert_allclose(one.groups["posterior"]["mean"], two.groups["posterior"]["mean"], atol=1e-6)
    assert (two.labels.groupby(repeated.distinct.fiber_of)["cluster"].nunique() == 1).all()


def test_a_fit_on_a_subset_says_so_and_labels_the_rest(three):
    _, truth, features, _ = three
    with pytest.warns(UserWarning, match="ran on 60 of the 180"):
        fit = bf.FiberMixture(max_fibers=60).fit(features, **SHORT)
    assert "the rest were predicted" in repr(fit)
    assert adjusted_rand_score(truth, fit.labels["cluster"]) > 0.97


def test_a_full_truncation_is_a_warning(three):
    assert any(
        "All 2 components" in reason
        for reason in bf.FiberMixture(max_components=2).fit(three[2], **SHORT).diagnose().reasons
    )


def test_new_fibers_are_assigned_and_strays_flagged(three):
    new, truth = simulate_bundles([100, 100, 100, 0, 0, 20], np.random.default_rng(1))
    predicted = three[3].predict(new)
    assert (predicted["cluster"][:300] == truth[:300]).all()
    assert predicted["outlier"][:300].mean() < 0.05
    assert predicted["outlier"][300:].all()


def test_features_of_another_space_are_refused(three):
    with pytest.raises(bf.InputError, match="another shape space"):
        three[3].predict(replace(three[2].space, coefficients=2).transform(three[0]))


def test_drawn_fibers_lie_among_the_real_ones(three):
    real, drawn = resample(three[0], 12), resample(three[3].draw_fibers(200), 12)
    gaps = [
        np.linalg.norm(drawn[:, None] - curves, axis=3).mean(axis=2).min(axis=1) for curves in (real, real[:, ::-1])
    ]
    assert np.median(np.minimum(*gaps)) < 4


def test_three_planted_groups_are_found_from_every_start(nine_fit):
    assert nine_fit.diagnose().max_r_hat < 1.2
    assert nine_fit.settings["sampling"]["dispersed"]
    for chain in nine_fit.groups["assignments"]["scan_label"].values:
        assert np.mean([adjusted_rand_score(PLANTED, labels) == 1 for labels in chain[::10]]) > 0.95


def test_chains_stuck_in_different_modes_fail(nine, monkeypatch):
    def never_move_a_scan(self, state, data, sweeps, rng):
        for cluster in np.unique(state.labels.scan):
            regroup_fibers(state, data, cluster, rng)

    monkeypatch.setattr(NestedProblem, "sweep", never_move_a_scan)
    diagnosis = bf.NestedMixture(shared_atoms=False).fit(nine, draws=50, budget=1).diagnose()
    assert diagnosis.verdict == "fail"
    assert "stuck in different modes" in diagnosis.reasons[0]


def test_distances_part_the_groups_and_are_near_zero_within_them(nine_fit):
    distances, same = nine_fit.distances.to_numpy(), PLANTED[:, None] == PLANTED
    within = distances[same & ~np.eye(9, dtype=bool)]
    assert np.abs(within).max() < distances[~same].min() / 3
    recovery = bf.recover_subjects(nine_fit, dict(zip(nine_fit.distances.index, PLANTED, strict=True)))
    assert (recovery.rand, recovery.adjusted_rand, recovery.nearest_is_same) == (1, 1, 1)


def test_the_group_test_resamples_whole_subjects(nine_fit):
    names = list(nine_fit.distances.index)
    groups = dict(zip(names, "aaabbbccc", strict=True))
    test = bf.compare_groups(nine_fit, groups)
    assert test.p_value < 0.02 < test.explained
    assert test.members == {"a": names[:3], "b": names[3:6], "c": names[6:]}
    # Three subjects who are each in two groups have only four patterns of signs.
    paired = bf.compare_groups(nine_fit, dict(list(groups.items())[:6]), dict(zip(names, "pqr" * 3, strict=True)))
    assert paired.paired
    assert paired.p_value == pytest.approx(1 / 4, abs=0.02)


def test_a_clusters_own_atoms_do_not_switch_between_chains(nine_fit):
    posterior = nine_fit.groups["posterior"].isel(cluster=slice(3), component=slice(2))
    assert r_hat_and_ess(posterior["mean"].values.reshape(4, 100, -1))[0].max() < 1.1


@pytest.mark.slow
def test_new_scans_join_their_group_or_a_new_one(nine_fit):
    rng = np.random.default_rng(5)
    new = {
        "like": simulate_bundles([60, 40], rng, shift_mm=3.5)[0],
        "unlike": simulate_bundles([60, 40], rng, shift_mm=30)[0],
    }
    placed = nine_fit.predict(new).set_index("scan")
    assert placed.at["like", "cluster"] == nine_fit.labels["cluster"][3]
    assert placed.at["like", "probability"] > 0.9
    assert pd.isna(placed.at["unlike", "cluster"])
    assert placed.at["like", "outliers"] < 0.05 < 0.9 < placed.at["unlike", "outliers"]


def test_shared_atoms_give_each_scan_its_shares(three):
    scans = bf.Scans.from_tractograms(simulate_scans(MIXES, 200, np.random.default_rng(0)), space=three[2].space)
    fit = bf.NestedMixture(shared_atoms=True).fit(scans, **SHORT)
    assert adjusted_rand_score(PLANTED, fit.labels["cluster"]) == 1
    position = fit.groups["fibers"]["translation"].values[:, 0]
    position = position - position.min() - 6
    bundle = [round(position[fit.groups["fibers"]["sub_bundle"] == at].mean() / 20) for at in range(3)]
    shares, truth = fit.shares.query("sub_bundle < 3"), MIXES[:, bundle].ravel()
    assert sorted(bundle) == [0, 1, 2]
    assert np.mean((shares["low"] < truth) & (truth < shares["high"])) > 0.8


def test_a_cohort_sampled_in_part_says_so_and_its_other_fibers_still_count(three, tmp_path):
    tracts, space = simulate_scans(MIXES, 200, np.random.default_rng(0)), three[2].space
    scans, model = bf.Scans.from_tractograms(tracts, space=space), bf.NestedMixture(shared_atoms=True)
    with pytest.warns(bf.InputWarning, match="ran on 180 fibers, at most 20 a scan.*other 1,620 were predicted"):
        part = replace(model, max_sampled=180).fit(scans, **SHORT)
    whole = model.fit(scans, **SHORT)
    dropped = model.fit(bf.Scans.from_tractograms(tracts, space=space, max_fibers=20), **SHORT)

    def sorted_shares(fit):
        return np.sort(fit.shares.query("sub_bundle < 3")["share"].to_numpy().reshape(9, 3))

    assert np.abs(sorted_shares(part) - sorted_shares(whole)).max() < 0.02
    assert np.abs(sorted_shares(dropped) - sorted_shares(whole)).max() > 0.02
    pd.testing.assert_frame_equal(part.distances, whole.distances)
    part.save(tmp_path / "part.nc")
    pd.testing.assert_frame_equal(bf.load_posterior(tmp_path / "part.nc").distances, part.distances)


@given(st.lists(st.integers(0, 300), min_size=2, max_size=30), st.integers(1, 5000))
def test_only_the_largest_scans_lose_fibers_to_the_sample(sizes, limit):
    kept = np.array(list(map(len, sampled_rows(sizes, limit))))
    assert (kept == np.minimum(sizes, kept.max())).all()
    assert kept.sum() <= limit or kept.max() <= LEAST_A_SCAN
    assert kept.sum() == sum(sizes) or np.minimum(sizes, kept.max() + 1).sum() > limit


def test_counts_part_scans_that_fibers_do_not(three):
    tracts = simulate_scans([[1.0]] * 40, 3, np.random.default_rng(0))
    counts = dict(zip(tracts, [0, 3, 5, 2, 9000, 9100, 9050, 8990] * 5, strict=True))
    scans = bf.Scans.from_tractograms(tracts, counts=counts, space=three[2].space)
    together = [
        bf.NestedMixture(counts=joined, fusion=None).fit(scans, **SHORT).coclustering.iloc[0, 4]
        for joined in (False, True)
    ]
    assert together[1] < 0.2 < 0.6 < together[0]
    alone = bf.CountMixture().fit(counts)
    assert alone.diagnose().verdict == "ok"
    assert adjusted_rand_score(([0] * 4 + [1] * 4) * 5, alone.labels["cluster"]) == 1
    assert list(alone.predict([4, 9020])["cluster"]) == list(alone.labels["cluster"][[0, 4]])
    mass = bf.CountMixture(cuts="even").fit([0, 1, 3, 3, 9], **SHORT).pmf(range(400))["probability"]
    assert mass.sum() == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize("seed", range(3))
def test_one_lognormal_is_one_cluster_of_counts(seed):
    fit = bf.CountMixture().fit(np.random.default_rng(seed).lognormal(5.5, 1, 100).round(), draws=150, budget=1)
    assert fit.labels["cluster"].nunique() == 1
    assert fit.pmf([0])["probability"][0] < 0.003


@pytest.mark.parametrize("seed", range(3))
def test_small_scans_that_differ_in_their_mix_are_parted_wherever_they_lay(three, seed):
    rng = np.random.default_rng(seed)
    tracts = simulate_scans([[0.8, 0.2]] * 3 + [[0.2, 0.8]] * 3, 30, rng)
    tracts = {name: scan.transformed(random_pose(rng)) for name, scan in tracts.items()}
    fit = bf.NestedMixture().fit(bf.Scans.from_tractograms(tracts, space=three[2].space), **SHORT)
    assert list(fit.labels["cluster"]) == [0, 0, 0, 1, 1, 1]
    new = simulate_bundles([6, 24], rng)[0].transformed(random_pose(rng))
    assert fit.predict({"new": new})["cluster"][0] == 1


@pytest.mark.slow
def test_a_persons_visits_are_one_cluster_although_no_two_are_quite_alike(three):
    rng = np.random.default_rng(0)
    people = [[0.7, 0.15, 0.15], [0.15, 0.7, 0.15], [0.15, 0.15, 0.7]]
    mixes = [np.array(mix) + 0.1 * np.roll([1, -1, 0], visit) for mix in people for visit in range(3)]
    scans = bf.Scans.from_tractograms(simulate_scans(mixes, 200, rng), space=three[2].space)
    fused, plain = (bf.NestedMixture(**options).fit(scans, **SHORT) for options in ({}, {"fusion": None}))
    assert adjusted_rand_score(PLANTED, plain.labels["cluster"]) < 0.7
    assert adjusted_rand_score(PLANTED, fused.labels["cluster"]) > 0.8
    assert fused.sensitivity().set_index("change").at["none, but a short run", "adjusted_rand"] > 0.8


def test_a_saved_fit_opens_whole(three, nine_fit, tmp_path):
    for name, fit in (("fiber", three[3]), ("nested", nine_fit)):
        fit.save(tmp_path / name)
        loaded = bf.load_posterior(tmp_path / name)
        assert repr(loaded) == repr(fit)
        assert all(loaded.groups[group].equals(fit.groups[group]) for group in fit.groups)
        np.testing.assert_allclose(loaded.draw_fibers(5).points, fit.draw_fibers(5).points, atol=1e-4)


def test_no_chain_of_the_papers_model_is_frozen_at_its_start():
    tracts = {f"sub_{number}": bf.sample_bundles(f"sub_{number}", "AF_L") for number in range(1, 6)}
    problem = bf.NestedMixture.paper().meet(bf.Scans.from_tractograms(tracts, register="centre"))
    for chain in problem.chains(Sampling(seed=1, chains=3)):
        seen = set()
        for _ in range(60):
            chain.advance(1)
            seen.add(chain.ladder.cold.concentration[0])
        assert len(seen) > 3


@pytest.mark.parametrize("agreeing", [True, False])
def test_many_scans_are_sampled_on_only_if_the_chains_agree(three, agreeing, monkeypatch):
    scans = bf.Scans.from_tractograms(simulate_scans([[1.0]] * 26, 3, np.random.default_rng(0)), space=three[2].space)
    problem = bf.NestedMixture(fusion=None).meet(scans)
    # Frozen chains keep the partitions that they started from.
    monkeypatch.setattr(problem, "sweep", lambda *_: None)
    if agreeing:
        monkeypatch.setattr(problem, "fusion", lambda labels, rng: np.arange(26) % 2)
    verdicts = iter(["fail", "ok"])
    sampling = replace(problem.defaults, draws=12, chains=2)
    effort = problem.sample(sampling, lambda draws: SimpleNamespace(verdict=next(verdicts)))[1]
    assert (effort.stopped, effort.thin) == (("passed", 2) if agreeing else ("budget", 1))
