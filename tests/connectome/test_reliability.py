import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayesfiber import InputError
from bayesfiber.connectome.reliability.agreement import connection_icc, measure_reliability, outlying_scans


def real(dataset, name):
    folder = dataset("ndmg_testretest_connectomes") / name
    matrices = np.load(folder / "connectomes.npz")["matrices"]
    return matrices[:, *np.triu_indices(70, 1)].astype(float), pd.read_csv(folder / "scans.csv")["subject"], matrices


def test_dicc_of_hnu1_has_its_known_values(dataset):
    table = measure_reliability(*real(dataset, "hnu1")[:2]).table.set_index(["metric", "transform"])
    expected = {("L2", "raw"): 0.8103, ("L2", "log"): 0.5906, ("L1", "raw"): 0.8030, ("L1", "log"): 0.6824}
    assert table["dicc"].to_dict() == pytest.approx(expected, abs=5e-5)
    assert ((table["low"] < table["dicc"]) & (table["dicc"] < table["high"])).all()


@pytest.mark.parametrize("name, count", [("hnu1_native", 20), ("bnu1_native", 19)])
def test_misnumbered_scans_are_flagged(dataset, name, count):
    weights, _, matrices = real(dataset, name)
    flagged = outlying_scans(weights)["outlying"].to_numpy()
    assert flagged.sum() == count and not matrices[flagged, -1].any()


@given(st.integers(0, 10**6))
def test_dicc_and_identification_equal_loops_over_pairs(seed):
    rng = np.random.default_rng(seed)
    subjects = rng.permutation([0, 0, 0, 1, 1, 2, 3, 3])
    weights = rng.gamma(2, size=(4, 5))[subjects] + rng.gamma(2, size=(8, 5))
    for row in measure_reliability(weights, subjects).table.itertuples():
        values = np.log(weights + 1) if row.transform == "log" else weights
        apart = {
            (i, j): np.linalg.norm(values[i] - values[j], int(row.metric[1]))
            for i, j in itertools.permutations(range(8), 2)
        }
        within, between = (
            np.mean([d**2 for (i, j), d in apart.items() if (subjects[i] == subjects[j]) == same]) for same in (1, 0)
        )
        assert row.dicc == pytest.approx(1 - within / between)
        nearest = {i: min(set(range(8)) - {i}, key=lambda j: apart[i, j]) for i in range(8) if subjects[i] != 2}
        assert row.identified == pytest.approx(np.mean([subjects[i] == subjects[j] for i, j in nearest.items()]))


def test_intervals_cover_the_true_dicc():
    rng, subjects, covered = np.random.default_rng(0), np.repeat(np.arange(20), 3), []
    for _ in range(200):
        weights = np.sqrt(0.7) * rng.normal(size=(20, 30))[subjects] + np.sqrt(0.3) * rng.normal(size=(60, 30))
        row = measure_reliability(weights, subjects, jobs=1).table.iloc[0]
        covered.append(row["low"] < 0.7 < row["high"])
    assert 0.91 < np.mean(covered) < 0.99


def test_icc_matches_the_example_of_shrout_and_fleiss():
    ratings = np.array([[9, 2, 5, 8], [6, 1, 3, 2], [8, 4, 6, 8], [7, 1, 2, 6], [10, 5, 6, 9], [6, 2, 4, 7]], float)
    table = connection_icc(np.column_stack([ratings.ravel(), np.full(24, 0.1)]), np.repeat(np.arange(6), 4))
    np.testing.assert_allclose(table, [[0.17, -0.13, 0.72], [np.nan] * 3], atol=0.005)


def test_sound_scans_are_not_flagged_in_any_unit():
    weights = np.exp(np.random.default_rng(0).normal(size=(30, 200)) * 0.3 + np.linspace(0, 6, 200))
    weights[4] = np.roll(weights[4], 70)
    for unit in (1e-6, 1, 1e4):
        assert list(np.flatnonzero(outlying_scans(weights * unit)["outlying"])) == [4]


def test_a_study_without_repeats_is_refused():
    with pytest.raises(InputError, match="scanned twice"):
        measure_reliability(np.eye(3), ["a", "b", "c"])
