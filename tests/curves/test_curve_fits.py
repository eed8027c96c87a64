from dataclasses import replace
from pathlib import Path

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
from bayesfiber.simulate.fibers import simulate_bundles, simulate_scans, with_repeats
from benchmarks.curve_cases import FOUR_BUNDLES, bundles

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
    """Three groups that lie 2.5 mm apart, where fibers within a bundle spread by 2 mm."""
    rng = np.random.default_rng(0)
    tracts = {
        f"scan-{at}": simulate_bundles([120, 80], rng, shift_mm=2.5 * group)[0] for at, group in enumerate(PLANTED)
    }
    return bf.Scans.from_tractograms(tracts, space=three[2].space)


@pytest.fixture(scope="module")
def nine_fit(nine):
    return bf.NestedMixture().fit(nine)


def test_simulated_bundles_are_found_with_their_shares(three):
    _, truth, _, fit = three
    assert fit.diagnose().verdict == "ok"
    assert adjusted_rand_score(truth, fit.labels["cluster"]) == 1
    assert ((fit.clusters["low"] < [1 / 2, 1 / 3, 1 / 6]) & (fit.clusters["high"] > [1 / 2, 1 / 3, 1 / 6])).all()
    assert fit.cluster_count.idxmax() == 3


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
    np.testing.assert_array_equal(second[["cluster", "probability"]], first[["cluster", "probability"]].iloc[order])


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
    assert nine_fit.diagnose().verdict == "ok"
    assert nine_fit.settings["sampling"]["dispersed"]
    for chain in nine_fit.groups["assignments"]["scan_label"].values:
        assert np.mean([adjusted_rand_score(PLANTED, labels) == 1 for labels in chain[::10]]) > 0.95


def test_chains_stuck_in_different_modes_fail(nine, monkeypatch):
    def never_move_a_scan(self, state, data, sweeps, rng):
        for cluster in np.unique(state.labels.scan):
            regroup_fibers(state, data, cluster, rng)

    monkeypatch.setattr(NestedProblem, "sweep", never_move_a_scan)
    diagnosis = bf.NestedMixture().fit(nine, draws=50, budget=1).diagnose()
    assert diagnosis.verdict == "fail"
    assert "stuck in different modes" in diagnosis.reasons[0]


def test_distances_part_the_groups_and_are_not_zero_within_them(nine_fit):
    distances, same = nine_fit.distances.to_numpy(), PLANTED[:, None] == PLANTED
    within = distances[same & ~np.eye(9, dtype=bool)]
    assert 0 < within.min() < within.max() < distances[~same].min()
    recovery = bf.recover_subjects(nine_fit, dict(zip(nine_fit.distances.index, PLANTED, strict=True)))
    assert (recovery.rand, recovery.adjusted_rand, recovery.nearest_is_same) == (1, 1, 1)


def test_the_group_test_has_the_exact_permutation_p_value(nine_fit):
    names = list(nine_fit.distances.index)
    groups = dict(zip(names[:6], "aaabbb", strict=True))
    # Of the 20 ways to deal six scans into two groups, two give the planted ones.
    assert bf.compare_groups(nine_fit, groups).p_value == pytest.approx(2 / 20, abs=0.01)
    # Four subjects of one or two scans are dealt in 6 ways.
    subjects = dict(zip(names[:6], "ppqrrs", strict=True))
    assert bf.compare_groups(nine_fit, groups, subjects).p_value == pytest.approx(2 / 6, abs=0.02)
    # Three subjects who are each in both groups are dealt in 8.
    paired = bf.compare_groups(nine_fit, groups, dict(zip(names[:6], "pqrpqr", strict=True)))
    assert paired.paired
    assert paired.p_value == pytest.approx(2 / 8, abs=0.02)


def test_new_scans_join_their_group_or_a_new_one(nine_fit):
    rng = np.random.default_rng(5)
    new = {
        "like": simulate_bundles([120, 80], rng, shift_mm=2.5)[0],
        "unlike": simulate_bundles([120, 80], rng, shift_mm=30)[0],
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
    assert np.abs(part.distances - whole.distances).to_numpy().max() < 0.1 * whole.distances.to_numpy().max()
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
    together = [bf.NestedMixture(counts=joined).fit(scans, **SHORT).coclustering.iloc[0, 4] for joined in (False, True)]
    assert together[1] < 0.2 < 0.6 < together[0]
    alone = bf.CountMixture().fit(counts)
    assert alone.diagnose().verdict == "ok"
    assert adjusted_rand_score(([0] * 4 + [1] * 4) * 5, alone.labels["cluster"]) == 1
    assert list(alone.predict([4, 9020])["cluster"]) == list(alone.labels["cluster"][[0, 4]])
    assert bf.CountMixture().fit([0, 1, 3, 3, 9], **SHORT).pmf(range(400))["probability"].sum() == pytest.approx(
        1, abs=1e-3
    )


def test_a_saved_fit_opens_whole(three, nine_fit, tmp_path):
    for name, fit in (("fiber", three[3]), ("nested", nine_fit)):
        fit.save(tmp_path / name)
        loaded = bf.load_posterior(tmp_path / name)
        assert repr(loaded) == repr(fit)
        assert all(loaded.groups[group].equals(fit.groups[group]) for group in fit.groups)
        np.testing.assert_array_equal(loaded.draw_fibers(5).points, fit.draw_fibers(5).points)


@pytest.mark.parametrize(("name", "rows"), [("fiber_v1.nc", 12), ("nested_v1.nc", 3), ("count_v1.nc", 4)])
def test_posteriors_of_format_1_still_open(name, rows, tmp_path):
    fit = bf.load_posterior(Path(__file__).parents[1] / "stored" / name)
    assert len(fit.labels) == rows
    fit.report(tmp_path / "report.html")
    assert f"Verdict: {fit.diagnose().verdict}" in (tmp_path / "report.html").read_text()


def test_a_shape_space_of_format_1_still_opens(three):
    space = bf.ShapeSpace.load(Path(__file__).parents[1] / "stored" / "space_v1.nc")
    assert space.transform(three[0]).shape.shape == (180, 3)
