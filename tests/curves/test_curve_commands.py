import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import bayesfiber as bf
from bayesfiber.cli import app
from bayesfiber.simulate.fibers import simulate_bundles, simulate_scans

SHORT = ("--chains", 2, "--draws", 20, "--budget", 1)


def run(*arguments, status=0):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("inputs"), np.random.default_rng(0)
    lines = list(simulate_bundles([30, 20], rng)[0])
    bf.save_tractogram(
        bf.Tractogram.from_streamlines([*lines, np.ones((3, 3)), lines[40][::-1]]), folder / "tracts.tck"
    )
    scans = simulate_scans([[0.95, 0.05]] * 4 + [[0.05, 0.95]] * 4, 30, rng)
    scans["scan-08"] = scans["scan-08"].select(slice(2))
    scans["scan-09"] = scans["scan-01"].select(slice(0))
    for name, tracts in scans.items():
        bf.save_tractogram(tracts, folder / f"{name}.tck")
    names = ["007", "<b>x</b>", "=1+1", *list(scans)[3:]]
    table = pd.DataFrame({"scan": names, "path": [f"{name}.tck" for name in scans], "subject": list("aabbccdde")})
    table.assign(group=list("xxxxyyyyy"), score=range(9)).to_csv(folder / "scans.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def clustered(inputs):
    run("cluster", inputs / "tracts.tck", "-o", inputs / "clustered")
    return inputs / "clustered"


def test_cluster_gives_every_streamline_a_row(clustered):
    labels = pd.read_csv(clustered / "labels.csv")
    assert list(labels.columns) == ["streamline", "cluster", "probability", "component"]
    assert list(labels["streamline"]) == list(range(52))
    assert labels.iloc[50, 1:].isna().all()
    assert labels.iloc[51, 1:].equals(labels.iloc[40, 1:].rename(51))
    assert [len(bf.load_tractogram(path)) for path in sorted((clustered / "bundles").iterdir())] == [30, 21]
    assert summary(clustered)["diagnostics"]["verdict"] == "ok"
    assert [entry["count"] for entry in summary(clustered)["dropped"]] == [1]


def test_diagnose_repeats_the_diagnosis_of_a_saved_posterior(clustered, tmp_path):
    run("diagnose", clustered / "posterior.nc", "-o", tmp_path / "out")
    assert summary(tmp_path / "out")["diagnostics"] == summary(clustered)["diagnostics"]
    assert "would replace it" in run("diagnose", clustered / "posterior.nc", "-o", clustered, "--force", status=2)


@pytest.mark.slow
def test_a_result_is_replaced_only_under_force_and_other_files_stay(inputs, clustered, tmp_path):
    command = ("cluster", inputs / "tracts.tck", "-o", tmp_path / "out", "--space", clustered / "space.nc", *SHORT)
    run(*command)
    (tmp_path / "out" / "mine.txt").write_text("mine")
    assert "--force" in run(*command, status=2)
    run(*command, "--force", "--strict", "--draws", 10, "--seed", 2, status=3)
    assert (tmp_path / "out" / "mine.txt").read_text() == "mine"
    assert summary(tmp_path / "out")["seed"] == 2
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_a_stored_space_keeps_its_own_coefficients(inputs, clustered, tmp_path):
    flags = ("--space", clustered / "space.nc", "--coefficients", 5, *SHORT)
    assert "learned with --coefficients 3" in run("cluster", inputs / "tracts.tck", "-o", tmp_path / "out", *flags)
    assert bf.ShapeSpace.load(tmp_path / "out" / "space.nc").coefficients == 3


def test_compare_answers_what_the_columns_ask(inputs, clustered, tmp_path):
    flags = ("--counts", "--shared-atoms", "--space", clustered / "space.nc", *SHORT)
    printed = run("compare", inputs / "scans.csv", "-o", tmp_path / "out", *flags)
    scans = pd.read_csv(tmp_path / "out" / "scans.csv", dtype={"scan": str})
    assert list(scans.columns[:3]) == ["scan", "cluster", "probability"]
    assert list(scans["scan"][:3]) == ["007", "<b>x</b>", "'=1+1"]
    assert list(scans["count"][-2:]) == [2, 0]
    assert scans["cluster"][0] == scans["cluster"][3] != scans["cluster"][4]
    distances = pd.read_csv(tmp_path / "out" / "distances.csv", index_col=0)
    assert distances.shape == (9, 9)
    assert distances["scan-09"].isna().all()
    assert "scan-09 has no streamlines" in printed
    effects = pd.read_csv(tmp_path / "out" / "effects.csv")
    assert list(effects.columns) == ["term", "p", "displacement_mm", "low", "high"]
    assert summary(tmp_path / "out")["groups"]["p_value"] == effects["p"][0] >= 0.1
    assert list(pd.read_csv(tmp_path / "out" / "measures.csv").columns[:4]) == [
        "scan",
        "fibers",
        "length_mm",
        "volume_mm3",
    ]
    assert "<b>x</b>" not in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.slow
def test_unsettled_clusters_do_not_hold_up_a_formula(clustered, tmp_path):
    rng, rows = np.random.default_rng(0), []
    for person in range(16):
        tracts = simulate_bundles([20], rng, shift_mm=3 * (person % 2) + rng.normal(0, 0.5))[0]
        bf.save_tractogram(tracts, tmp_path / f"{person}.tck")
        rows.append((person, f"{person}.tck", ["control", "patient"][person % 2], rng.uniform(20, 70)))
    pd.DataFrame(rows, columns=["scan", "path", "class", "Age"]).to_csv(tmp_path / "t.csv", index=False)
    flags = ("--formula", "~ age + class", "--term", "class", "--register", "none", "--space", clustered / "space.nc")
    printed = run("compare", tmp_path / "t.csv", "-o", tmp_path / "out", *flags, "--budget", 1, "--max-components", 2)
    found = summary(tmp_path / "out")
    assert found["diagnostics"]["verdict"] == "ok" != found["cluster_diagnostics"]["verdict"]
    assert "have not settled" in printed
    assert found["groups"]["p_value"] < 0.01
    assert found["groups"]["low"] < 3 < found["groups"]["high"] < 4.5
    assert bf.load_posterior(tmp_path / "out" / "population.nc").effects["term"].tolist() == ["Age", "class"]
    assert "no column 'sex'" in run(
        "compare", tmp_path / "t.csv", "-o", tmp_path / "no", "--formula", "~ sex", status=2
    )


@pytest.mark.slow
def test_the_papers_setting_is_one_flag_and_bundles_take_a_format(inputs, clustered, tmp_path):
    flags = ("--paper", "--space", clustered / "space.nc", *SHORT)
    run("cluster", inputs / "tracts.tck", "-o", tmp_path / "one", "--format", "trx", *flags)
    assert {path.suffix for path in (tmp_path / "one" / "bundles").iterdir()} == {".trx"}
    labels = pd.read_csv(tmp_path / "one" / "labels.csv").dropna()
    assert summary(tmp_path / "one")["fit"]["z_scores"] and (labels["cluster"] == labels["component"]).mean() > 0.9
    run("compare", inputs / "scans.csv", "-o", tmp_path / "many", *flags)
    found = summary(tmp_path / "many")
    assert (found["fit"]["weights"], found["fit"]["cuts"], found["settings"]["register"]) == (
        "sticks",
        "even",
        "centre",
    )


@pytest.mark.slow
def test_groups_can_be_the_extremes_of_a_trait(inputs, clustered, tmp_path):
    flags = ("--trait", "score", "--extremes", 2, "--space", clustered / "space.nc", *SHORT)
    run("compare", inputs / "scans.csv", "-o", tmp_path / "out", *flags)
    assert (
        list(pd.read_csv(tmp_path / "out" / "scans.csv")["group"].fillna("")) == ["low"] * 4 + [""] * 2 + ["high"] * 3
    )


@pytest.mark.slow
def test_many_connections_give_the_papers_table_and_unusable_ones_are_left_out(inputs, clustered, tmp_path):
    table = pd.read_csv(inputs / "scans.csv", dtype=str).iloc[[0, 1, 4, 5], :3]
    parts = [
        table.assign(connection="../a"),
        table.assign(connection="b"),
        table.assign(connection="c", path="scan-09.tck"),
        table.assign(connection="d", path="cut.tck"),
    ]
    (inputs / "cut.tck").write_bytes((inputs / "tracts.tck").read_bytes()[:-500])
    pd.concat(parts).to_csv(inputs / "connections.csv", index=False)
    printed = run(
        "compare", inputs / "connections.csv", "-o", tmp_path / "out", "--space", clustered / "space.nc", *SHORT
    )
    overview = pd.read_csv(tmp_path / "out" / "connections.csv")
    assert list(overview["connection"]) == ["../a", "b"]
    assert {f"{name}_adjusted_rand" for name in ("shape", "translation", "both", "count")} <= set(overview)
    assert (overview["nearest_is_same"] == 1).all()
    assert len(list((tmp_path / "out" / "connections").glob("*/posterior.nc"))) == 2
    assert "c: Left out" in printed
    assert "d: Left out" in printed


@pytest.mark.slow
def test_chains_on_a_dask_cluster_give_the_local_result(inputs, clustered, tmp_path):
    from bayesfiber.running.dask_cluster import dask_client

    command = ("compare", inputs / "scans.csv", "--space", clustered / "space.nc", *SHORT)
    run(*command, "-o", tmp_path / "local")
    with dask_client(None, 2) as client:
        run(*command, "-o", tmp_path / "remote", "--scheduler", client.scheduler.address)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) >= 4
    for name in ("coclustering.csv", "effects.csv"):
        pd.testing.assert_frame_equal(*(pd.read_csv(tmp_path / place / name) for place in ("remote", "local")))


@pytest.mark.parametrize(
    ("command", "name", "content", "cause"),
    [
        ("cluster", "empty.tck", lambda inputs: (inputs / "scan-09.tck").read_bytes(), "holds no streamlines"),
        ("cluster", "blank.trk", lambda inputs: b"", "empty"),
        ("cluster", "cut.tck", lambda inputs: (inputs / "tracts.tck").read_bytes()[:-500], "truncated"),
        ("diagnose", "cut.nc", lambda inputs: (inputs / "clustered" / "posterior.nc").read_bytes()[:-5000], "damaged"),
        ("diagnose", "space.nc", lambda inputs: (inputs / "clustered" / "space.nc").read_bytes(), "shape space"),
        ("compare", "t.csv", lambda inputs: b"scan,file\na,b\n", "path"),
        ("compare", "t.csv", lambda inputs: b"scan,path\na,gone.tck\nb,gone.tck\n", "gone.tck"),
        ("compare", "t.csv", lambda inputs: b"scan,path\na,t.csv\na,t.csv\n", "listed twice"),
        ("compare", "t.csv", lambda inputs: b"scan,path\na,t.csv\n", "fewer than 2 scans"),
        ("compare", "t.csv", lambda inputs: b"scan,path,count\na,t.csv,3\nb,t.csv,-1\n", "count -1"),
        (
            "compare",
            "t.csv",
            lambda inputs: b"scan,path,group\na,t.csv,x\nb,t.csv,x\nc,t.csv,y\n",
            "'y' has one subject",
        ),
    ],
)
def test_bad_input_is_named_with_status_2_and_leaves_nothing(
    inputs, clustered, tmp_path, command, name, content, cause
):
    (tmp_path / name).write_bytes(content(inputs))
    printed = run(command, tmp_path / name, "-o", tmp_path / "out", "--quiet", status=2)
    assert name in printed
    assert cause in printed.replace(str(tmp_path / name), "")
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.slow
def test_the_demo_passes_every_diagnosis(tmp_path):
    run("demo", "-o", tmp_path / "demo")
    jobs = {name: summary(tmp_path / "demo" / name) for name in ("cluster", "compare", "atlas", "segment")}
    assert {job["diagnostics"]["verdict"] for job in jobs.values()} == {"ok"}
    assert jobs["cluster"]["clusters"] == 3
    assert jobs["compare"]["subjects"]["nearest_is_same"] == 1
    assert "partial" not in json.dumps(jobs)
    assert "simulated" in (tmp_path / "demo" / "segment" / "report.html").read_text()
    assert 'href="cluster/report.html"' in (tmp_path / "demo" / "index.html").read_text()
