import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.sparse.csgraph import connected_components

import bayesfiber as bf
from bayesfiber.connectome.network_tables import Networks
from bayesfiber.io.tables.matrices import write_square
from bayesfiber.networks.tables import ScanNetworks
from benchmarks.dealt_studies import halved_connections, real_networks, split_at_random

pytestmark = pytest.mark.filterwarnings("ignore::bayesfiber.core.notes.InputWarning")


def simulated(seed=0, regions=8, people=40):
    """The patients lack a third of the first region's first three connections; some counts are truly 0."""
    rng, patient = np.random.default_rng(seed), np.arange(people) >= people // 2
    rate = np.tile(np.resize([200.0, 200, 200, 1, 30], regions * (regions - 1) // 2), (people, 1))
    rate[patient, :3] *= 2 / 3
    scans = pd.DataFrame({"subjectID": [f"s{at:02}" for at in range(people)], "age": rng.uniform(20, 60, people)})
    networks = Networks(rng.poisson(rate).astype(float), tuple(f"r{at}" for at in range(regions)))
    return ScanNetworks(networks, scans.assign(group=np.where(patient, "patient", "control")))


def test_each_connection_gets_welchs_t_and_a_zero_is_a_value():
    data = simulated()
    result, weights = bf.network_test(data, "count ~ group", permutations=500), data.networks.weights
    np.testing.assert_allclose(result.results["t"], stats.ttest_ind(weights[20:], weights[:20], equal_var=False)[0])
    assert (weights == 0).any() and (result.results["n"] == 40).all()
    assert np.flatnonzero(result.passed).tolist() == [0, 1, 2] and "all of them reach region r0" in repr(result)


@given(st.integers(0, 999))
def test_subnetworks_are_the_components_of_each_sign(seed):
    data = simulated(seed, regions=14, people=12)
    result, sizes = bf.network_test(data, "count ~ group", permutations=20, threshold=2), []
    for sign in 1, -1:
        past = np.nan_to_num(data.networks.square(sign * result.results["t"].to_numpy())) > 2
        edges = np.bincount(connected_components(past)[1], past.sum(axis=1)) / 2
        sizes += list(edges[edges > 0])
    assert result.subnetworks.groupby("subnetwork").size().tolist() == sorted(sizes, reverse=True)


def test_the_sampler_draws_from_the_declared_density():
    """Under the right density every score has mean 0, and covariance -1 with its own unconstrained variable."""
    data, model = simulated(regions=5), bf.NetworkModel("count ~ group", base_odds=-2)
    declared, posterior = model.build(data), model.fit(data, chains=1, draws=4000).groups["posterior"]
    free = {}
    for variable in declared.free_RVs:
        values, name = posterior[variable.name].values[0, ::8], declared.rvs_to_values[variable].name
        free[name] = np.log(values - 4) if name.endswith("__") else values
    gradient = declared.compile_dlogp(declared.free_RVs, mode="FAST_COMPILE")
    scores = np.array(
        [gradient({name: np.array(values[draw]) for name, values in free.items()}) for draw in range(500)]
    )
    points = np.column_stack(list(free.values()))
    for terms in (scores, scores * (points - points.mean(axis=0)) + 1):
        assert np.abs(terms.mean(axis=0) / stats.sem(terms)).max() < 4


def test_a_stored_fit_of_format_2_gives_its_values():
    fit = bf.load_posterior(Path(__file__).parents[1] / "stored" / "network_v2.nc")
    np.testing.assert_allclose(
        fit.results[["effect", "low", "high"]].iloc[0], [-70.4175355, -89.1728993, -51.6621718], atol=1e-4
    )
    assert fit.connections["region_1"].tolist() == ["r0"] * 3


@pytest.mark.parametrize(("method", "columns"), [("tfce", ["t", "p_fwer"]), ("bayes", ["p_direction"])])
def test_a_stack_and_a_table_of_files_give_one_result(tmp_path, method, columns):
    data, tables = simulated(), []
    squares = np.nan_to_num([data.networks.square(row) for row in data.networks.weights])
    np.savez(tmp_path / "stack.npz", matrices=squares)
    paths = [f"{subject}/count.csv" for subject in data.scans["subjectID"]]
    for path, square in zip(paths, squares, strict=True):
        write_square(square, data.networks.regions, tmp_path / path)
    data.scans.to_csv(tmp_path / "scans.csv", index=False)
    data.scans.rename(columns={"subjectID": "subject"}).assign(path=paths).to_csv(tmp_path / "listed.csv", index=False)
    for name, subjects in ("listed.csv", None), ("stack.npz", tmp_path / "scans.csv"):
        out = tmp_path / Path(name).stem
        outcome = bf.run_test(tmp_path / name, "count ~ group + age", out, subjects=subjects, method=method, budget=1)
        tables.append(pd.read_csv(out / "results.csv"))
        assert outcome.answer.startswith("count is lower in patient than in control in 3 of 28")
        assert (out / "subnetworks.csv").exists() == (method == "tfce") and list(out.glob("figures/*.svg"))
    assert list(tables[0]) == ["region_1", "region_2", "effect", "low", "high", *columns, "n"]
    assert tables[0].iloc[:, :2].to_numpy().tolist() == list(
        map(list, itertools.combinations(data.networks.regions, 2))
    )
    pd.testing.assert_frame_equal(tables[0].iloc[:, 2:], tables[1].iloc[:, 2:])
    data.scans[1:].to_csv(tmp_path / "scans.csv", index=False)
    with pytest.raises(bf.InputError, match=r"40 matrices, and scans\.csv has 39 rows"):
        bf.load_networks(tmp_path / "stack.npz", tmp_path / "scans.csv")


def test_repeated_scans_count_once():
    data = simulated()
    twice = ScanNetworks(
        replace(data.networks, weights=np.tile(data.networks.weights, (2, 1))),
        pd.concat([data.scans.assign(sessionID=session) for session in "ab"], ignore_index=True),
    )
    once, again = (bf.network_test(one, "count ~ group", permutations=100).results for one in (data, twice))
    np.testing.assert_allclose(again[["t", "p_fwer"]], once[["t", "p_fwer"]])


def test_eight_halved_connections_of_real_people_are_found(dataset):
    dataset("ndmg_testretest_connectomes")
    rng = np.random.default_rng(0)
    networks, halved = halved_connections(split_at_random(real_networks(), 28, rng), rng)
    passed = bf.network_test(networks, "count ~ group", permutations=999).passed
    assert passed[halved].all() and passed.sum() <= 9
