import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from bayesfiber.studies.freedman_lane import PermutedModel, draw_orders
from bayesfiber.studies.node_regression import regress_nodes
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from bayesfiber.along_tract.resampling_test import tfce_test
from bayesfiber.along_tract.tables.profiles import load_profiles
from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import collect_notes
from bayesfiber.simulate.profiles import planted_effect, simulate_profiles

pytestmark = pytest.mark.filterwarnings("ignore::bayesfiber.core.notes.InputWarning")


def simulated(seed=0, **options):
    return simulate_profiles(np.random.default_rng(seed), **{"subjects": 24, "tracts": 2, "nodes": 20, **options})


def residuals_of(design, values):
    return values - design @ np.linalg.lstsq(design, values)[0]


@given(st.integers(0, 999), st.integers(1, 3), st.sampled_from([1, 8]))
def test_permuted_statistics_equal_refits_of_the_permuted_null_residuals(seed, columns, blocks):
    rng = np.random.default_rng(seed)
    block = np.sort(np.arange(32) % blocks)
    values, nuisance, tested = (rng.normal(size=(32, width)) for width in (5, 2, columns))
    values[:, 1:][rng.random((32, 4)) < 0.15] = np.nan
    values[:4, 4] = np.nan
    fit = regress_nodes(values, nuisance, tested, block)
    orders = np.vstack([np.arange(32), draw_orders(block, 2, rng)])
    ours = PermutedModel(values, nuisance, tested, block, fit).statistics(orders)
    np.testing.assert_allclose(ours[0], fit.statistic, atol=1e-8)
    null = np.column_stack([np.eye(blocks)[block], nuisance])
    for (row, order), node in itertools.product(enumerate(orders), range(5)):
        assert (block[order] == block).all()
        present = np.isfinite(values[:, node])
        residuals = residuals_of(null[present], values[present, node])
        full = np.column_stack([null, tested])[order][present]
        without, within = ((residuals_of(design, residuals) ** 2).sum() for design in (full[:, :-columns], full))
        size = np.sqrt((without - within) / columns / within * (present.sum() - np.linalg.matrix_rank(full)))
        sign = np.sign(np.linalg.lstsq(full, residuals)[0][-1]) if columns == 1 else 1
        assert ours[row, node] == pytest.approx(sign * size, abs=1e-6)


def test_two_groups_with_gaps_give_students_t_and_its_interval():
    profiles = simulated(missing=0.1)
    results = tfce_test(profiles, "fa ~ group", permutations=20).results
    values = profiles.values["fa"]
    peer = stats.ttest_ind(values[12:], values[:12], nan_policy="omit")
    np.testing.assert_allclose(results["t"], peer.statistic)
    np.testing.assert_allclose(results[["low", "high"]].T, peer.confidence_interval())
    assert results["n"].tolist() == np.isfinite(values).sum(axis=0).tolist()


def test_p_values_approach_those_of_all_relabellings():
    profiles = simulated(subjects=8, effect=planted_effect(2, 20, 0.15))
    largest = []
    for chosen in itertools.combinations(range(8), 4):
        relabelled = replace(profiles, scans=profiles.scans.assign(group=np.isin(range(8), chosen)))
        largest.append(tfce_test(relabelled, "fa ~ group", permutations=1).results["tfce"].abs().max())
    results = tfce_test(profiles, "fa ~ group", permutations=20_000).results
    exact = (np.array(largest)[:, None] >= results["tfce"].abs().to_numpy() * (1 - 1e-9)).mean(axis=0)
    assert exact.min() < 0.1
    np.testing.assert_allclose(results["p_fwer"], exact, atol=0.012)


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
    np.testing.assert_allclose(alone["t"] ** 2, stats.f_oneway(*np.split(profiles.values["fa"], 3)).statistic)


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


def test_a_reversed_profile_is_pointed_out():
    profiles = simulated()
    profiles.values["fa"][:, :20] += np.linspace(0, 0.3, 20)[::-1]
    profiles.values["fa"][5, :20] = profiles.values["fa"][5, :20][::-1].copy()
    with collect_notes() as ledger:
        tfce_test(profiles, "fa ~ group", permutations=50)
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
    assert list(smallest.index[smallest <= 0.05]) == ["Right Corticospinal", "Left Corticospinal"]
    assert smallest.iloc[0] < 0.01 < smallest.iloc[1] < 0.03
    right = result.stretches.query("tractID == 'Right Corticospinal'")
    assert right["t"].min() == pytest.approx(-5.42, abs=0.005)
    assert 18 <= right["first"].min() < right["last"].max() <= 73
    assert 33 <= right["nodes"].sum() <= 46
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
