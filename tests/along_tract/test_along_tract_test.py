from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bayesfiber.along_tract.resampling_test import tfce_test
from bayesfiber.along_tract.tables.profiles import load_profiles
from bayesfiber.along_tract.tfce import Enhancement, enhance
from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import collect_notes
from bayesfiber.simulate.profiles import planted_effect, simulate_profiles

pytestmark = pytest.mark.filterwarnings("ignore::bayesfiber.core.notes.InputWarning")


def simulated(seed=0, **options):
    return simulate_profiles(np.random.default_rng(seed), **{"subjects": 24, "tracts": 2, "nodes": 20, **options})


def test_two_groups_with_gaps_give_welchs_t():
    profiles = simulated(missing=0.1)
    values = profiles.values["fa"]
    values[12:] *= 1.5
    results = tfce_test(profiles, "fa ~ group", permutations=20).results
    peer = stats.ttest_ind(values[12:], values[:12], nan_policy="omit", equal_var=False)
    np.testing.assert_allclose(results["t"], peer.statistic, rtol=1e-5)
    sizes = np.isfinite(values).reshape(2, 12, -1).sum(axis=1)
    freedom = (1 / sizes).sum(axis=0) ** 2 / (1 / sizes**2 / (sizes - 1)).sum(axis=0)
    np.testing.assert_allclose((results["high"] / results["effect"] - 1) * results["t"], stats.t.ppf(0.975, freedom))
    assert results["n"].tolist() == np.isfinite(values).sum(axis=0).tolist()


def test_chens_exponents_give_the_plain_enhancement_of_t():
    results = tfce_test(simulated(), "fa ~ group", extent_power=2, permutations=20).results
    expected = enhance(results["t"].to_numpy()[None], Enhancement.along(np.array([0, 20, 40]), 2, 2))[0]
    np.testing.assert_allclose(results["tfce"], expected)


@pytest.mark.parametrize(("width", "size"), [(0.04, 0.1), (0.9, 0.05)])
def test_short_and_long_effects_are_both_found(width, size):
    effect = planted_effect(4, 100, size, width)
    studies = (simulated(seed, subjects=60, tracts=4, nodes=100, effect=effect) for seed in range(20))
    passed = np.array([tfce_test(study, "fa ~ group", permutations=200).passed for study in studies])
    assert passed[:, :100].any(axis=1).all() and passed[:, effect.argmax()].mean() >= 0.9
    assert passed[:, 100:].any(axis=1).mean() <= 0.1


def test_a_tracts_mean_is_a_test_of_its_own():
    profiles = simulated()
    means = profiles.values["fa"].reshape(24, 2, 20).mean(axis=2)
    tracts = tfce_test(profiles, "fa ~ group", permutations=20).tracts
    np.testing.assert_allclose(tracts["t"], stats.ttest_ind(means[12:], means[:12], equal_var=False).statistic)
    np.testing.assert_allclose(tracts[["reference_mean", "other_mean"]].T, means.reshape(2, 12, 2).mean(axis=1))
    np.testing.assert_allclose(tracts["standardised"], tracts["t"] / 6**0.5)


def test_twins_count_as_their_pairs_means():
    profiles = simulated()
    related = replace(profiles, scans=profiles.scans.assign(family=np.arange(24) // 2))
    pairs = profiles.values["fa"].reshape(12, 2, -1).mean(axis=1)
    for formula in "fa ~ group", "fa ~ group + (1 | family)":
        result = tfce_test(related, formula, permutations=20)
        ratio = result.results["t"] / stats.ttest_ind(pairs[6:], pairs[:6], equal_var=False).statistic
        # The floor on the variance makes a few smaller.
        assert ratio.max() < 1 + 1e-6 and ratio.median() == pytest.approx(1) and "in 12 families" in repr(result)


def test_several_scalars_share_one_correction():
    profiles = simulated(effect=planted_effect(2, 20, 0.06))
    both = replace(profiles, values=profiles.values | {"md": simulated(1).values["fa"]})
    alone, joint = (tfce_test(both, f"{left} ~ group", extent_power=0.5).results for left in ("fa", "fa + md"))
    assert joint["scalar"].tolist() == ["fa"] * 40 + ["md"] * 40
    np.testing.assert_allclose(joint["t"][:40], alone["t"])
    assert (joint["p_fwer"][:40] >= alone["p_fwer"]).all() and joint["p_fwer"][:40].sum() > alone["p_fwer"].sum()


def test_left_against_right_is_the_paired_t():
    profiles = simulated()
    profiles = replace(profiles, nodes=profiles.nodes.assign(tractID=np.repeat(["CST_L", "CST_R"], 20)))
    results, (left, right) = (
        tfce_test(profiles, "fa ~ side", permutations=20).results,
        np.hsplit(profiles.values["fa"], 2),
    )
    np.testing.assert_allclose(results["t"], stats.ttest_rel(right, left).statistic, rtol=1e-5)
    assert set(results["tractID"]) == {"CST"}


def test_repeated_scans_give_the_t_of_subject_means_or_the_paired_t():
    profiles = simulated(visits=2)
    first, second = profiles.values["fa"][::2], profiles.values["fa"][1::2]
    between = tfce_test(profiles, "fa ~ group", permutations=20)
    within = tfce_test(profiles, "fa ~ visit + group", permutations=20)
    assert (between.compared, within.compared) == ("between", "within")
    np.testing.assert_allclose(between.results["t"], stats.ttest_ind(*np.split(first + second, 2)[::-1]).statistic)
    np.testing.assert_allclose(within.results["t"], stats.ttest_rel(second, first).statistic)


def test_three_groups_give_the_root_of_f_and_no_effect():
    profiles = simulated()
    profiles = replace(profiles, scans=profiles.scans.assign(site=np.repeat(list("abc"), 8)))
    results = tfce_test(profiles, "fa ~ age + site", term="site", permutations=20).results
    assert results["effect"].isna().all()
    alone = tfce_test(profiles, "fa ~ site", permutations=20).results
    np.testing.assert_allclose(
        alone["t"] ** 2, stats.f_oneway(*np.split(profiles.values["fa"], 3)).statistic, rtol=1e-5
    )


def test_one_seed_gives_one_result_whatever_the_threads_and_row_order():
    profiles = simulated(missing=0.05)
    turned = replace(profiles, values={"fa": profiles.values["fa"][::-1]}, scans=profiles.scans[::-1])
    one, other = (tfce_test(data, "fa ~ group + age", jobs=jobs) for data, jobs in ((profiles, 1), (turned, 3)))
    pd.testing.assert_frame_equal(one.results, other.results)


def test_a_node_that_one_group_lacks_is_left_out_and_counted():
    profiles = simulated()
    profiles.values["fa"][:12, 3] = np.nan
    profiles.values["fa"][:, 7] = 0.5
    with collect_notes() as ledger:
        results = tfce_test(profiles, "fa ~ group", permutations=50).results
    assert np.flatnonzero(results["p_fwer"].isna()).tolist() == [3, 7]
    assert list(ledger.dropped.values()) == [2]


def test_a_reversed_profile_is_turned_round():
    profiles = simulated()
    profiles.values["fa"][:, :20] += np.linspace(0, 0.6, 20)[::-1]
    expected = tfce_test(profiles, "fa ~ group", permutations=50).results
    profiles.values["fa"][5, :20] = profiles.values["fa"][5, :20][::-1].copy()
    with collect_notes() as ledger:
        pd.testing.assert_frame_equal(tfce_test(profiles, "fa ~ group", permutations=50).results, expected)
    assert "tract 1 of sim-005" in ledger.notes[0]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("md ~ group", {}, "no scalar 'md'"),
        ("group", {}, "Cannot read the formula"),
        ("fa ~ 1", {}, "no term"),
        ("fa ~ group", {"term": "age"}, "no single term"),
        ("fa ~ group", {"compare": "within"}, "does not change"),
        ("fa ~ visit", {"compare": "between"}, "cannot be tested between"),
        ("fa ~ alone", {}, "group of one subject"),
    ],
)
def test_a_question_that_cannot_be_asked_is_refused(formula, options, message):
    profiles = simulated(visits=2)
    profiles = replace(profiles, scans=profiles.scans.assign(alone=["yes"] * 2 + ["no"] * 46))
    with pytest.raises(InputError, match=message):
        tfce_test(profiles, formula, **options)


def test_als_lowers_fa_in_the_corticospinal_tracts_alone(dataset):
    folder = dataset("afq_sarica_als")
    profiles = load_profiles(folder / "nodes.csv.gz", folder / "subjects.csv")
    result = tfce_test(profiles, "fa ~ class", reference_levels={"class": "CTRL"})
    smallest = result.results.groupby("tractID")["p_fwer"].min().sort_values()
    assert smallest.index[0] == "Right Corticospinal" and smallest.iloc[0] < 0.01
    assert set(smallest.index[smallest <= 0.05]) <= {"Right Corticospinal", "Left Corticospinal"}
    right = result.stretches.query("tractID == 'Right Corticospinal'")
    assert right["t"].min() == pytest.approx(-5.42, abs=0.005)
    assert 18 <= right["first"].min() < 35 < right["last"].max() <= 73
    assert "lower in ALS than in CTRL" in repr(result)


def test_the_lifespan_and_ms_studies_run_as_they_are(dataset):
    folder = dataset("afq_yeatman_lifespan")
    lifespan = load_profiles(folder / "nodes.csv.gz", folder / "subjects.csv")
    result = tfce_test(lifespan, "fa ~ bs(Age, df=4) + Gender + IQ", permutations=200)
    assert len(result.study.scans) == 63
    assert "Right Cingulum Cingulate" in set(result.stretches["tractID"])
    result = tfce_test(load_profiles(dataset("refund_dti_ms") / "dti.csv"), "fa ~ case + sex", permutations=200)
    assert (len(result.study.scans), result.study.subject.max() + 1) == (382, 142)
    assert (result.stretches.query("tractID == 'cca'")["effect"] < 0).tolist() == [True]
