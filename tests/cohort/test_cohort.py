import json
import os
import shutil
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import bayesfiber as bf
from bayesfiber.along_tract.command import run_test
from bayesfiber.atlas.commands.build import run_atlas_build
from bayesfiber.cli import app
from bayesfiber.cohort import command as cohort
from bayesfiber.cohort.command import run_cohort
from bayesfiber.cohort.derivative import open_derivative
from bayesfiber.cohort.scan_task import process_scan
from bayesfiber.connectome.network_tables import read_networks
from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import collect_notes
from bayesfiber.curves.comparing.scan_tables import read_scan_table
from bayesfiber.io.tables.files import read_table
from bayesfiber.io.tractograms.files import load_tractogram
from bayesfiber.running import dask_cluster, run
from bayesfiber.simulate.diffusion import DEFICIT, simulate_bids_study, simulate_phantom
from bayesfiber.studies.outliers import judge_scans
from bayesfiber.twins.tables import read_twins

pytest.importorskip("distributed")
pytest.importorskip("bids")

TRACK = "[track]\ncount = 300\ndenoise = false\n"
CONNECTOME = '[connectome]\nweights = "count,mean"\nwrite-connections = true\n'


@pytest.fixture(autouse=True)
def in_this_process(monkeypatch):
    """Tasks run here, and pages are not drawn: that is most of a tiny scan's cost. test_cohort_cluster has both."""

    @contextmanager
    def no_cluster(scheduler, workers):
        yield None

    def one_by_one(client, scans, pending, plan, rest):
        return ((at, process_scan(scans[at], plan, *rest)) for at in pending)

    monkeypatch.setattr(cohort, "dask_client", no_cluster)
    monkeypatch.setattr(cohort, "process_on", one_by_one)
    monkeypatch.setattr(run, "render_page", lambda page, beside: page.answer)


@pytest.fixture
def bids(tmp_path):
    simulate_bids_study(tmp_path / "bids", 2, seed=0)
    (tmp_path / "bids" / "cohort.toml").write_text(TRACK + CONNECTOME)
    return tmp_path / "bids"


def command(*arguments):
    return CliRunner().invoke(app, ["cohort", *map(str, arguments)])


def steps_run(source, out, **options):
    run_cohort(source, out, jobs=1, **options)
    steps = json.loads((out / "summary.json").read_text())["steps"]
    return {step: states["ran"] for step, states in steps.items() if "ran" in states}


@pytest.mark.slow
def test_cohort_and_test_find_the_planted_stretch_and_nothing_else(bids, tmp_path):
    run_cohort(bids, tmp_path / "first", jobs=1)
    model = tmp_path / "first" / "sub-01" / "dwi" / "track" / "tracts.trx"
    across = np.array([line[:, 0].mean() for line in load_tractogram(model)])
    labels = pd.DataFrame({"bundle": np.select([across < -10, across > 10], ["left", "right"], "arch")})
    labels.to_csv(tmp_path / "labels.csv", index_label="streamline")
    run_atlas_build(
        [model], [bids / "sub-01/dwi/sub-01_dseg.nii.gz"], tmp_path / "atlas", labels=[tmp_path / "labels.csv"]
    )
    simulate_bids_study(tmp_path / "study", 12, seed=1)
    (tmp_path / "steps.toml").write_text(
        TRACK + '[segment]\natlas = "atlas/atlas.nc"\nsampler = "map"\n[profile]\nnodes = 21\n'
    )
    outcome = run_cohort(tmp_path / "study", tmp_path / "out", config=tmp_path / "steps.toml", jobs=1)
    assert outcome.answer == "Finished 12 of 12 scans, from 12 subjects. None is outlying."
    group = tmp_path / "out" / "group"
    run_test([group / "nodes.csv"], "fa ~ group", tmp_path / "test", subjects=group / "subjects.csv", permutations=1000)
    found = pd.read_csv(tmp_path / "test" / "results.csv").query("p_fwer < 0.05")
    assert set(found["tractID"]) == {"left"}
    # A voxel is about a node long, so interpolation carries the deficit one node past each end.
    first, last = (round(20 * share) for share in DEFICIT)
    assert set(range(first + 1, last)) <= set(found["nodeID"]) <= set(range(first - 1, last + 2))
    assert (found["effect"] < 0).all()
    assert len(read_scan_table(group / "bundles.csv")) == 36


def test_a_rerun_does_only_what_changed(bids, tmp_path):
    out, scan = tmp_path / "out", bids / "sub-02" / "dwi" / "sub-02"
    assert steps_run(bids, out) == {"track": 2, "connectome": 2}
    os.utime(f"{scan}_dwi.nii.gz")
    assert steps_run(bids, out) == {}
    (bids / "cohort.toml").write_text(TRACK + '[connectome]\nweights = "count"\n')
    assert steps_run(bids, out) == {"connectome": 2}
    assert not (out / "group" / "connections.csv").exists()
    simulate_phantom(np.random.default_rng(9)).save(scan)
    assert "with 2 steps to run" in run_cohort(bids, out, dry_run=True).answer
    assert steps_run(bids, out) == {"track": 1, "connectome": 1}
    # The tracts come out the same, so their network stands.
    (out / "sub-01" / "dwi" / "track" / "md.nii.gz").unlink()
    assert steps_run(bids, out) == {"track": 1}
    scan.with_name("sub-02_dseg.tsv").write_text("index\tname\n" + "".join(f"{at}\tr{at}\n" for at in range(1, 7)))
    assert steps_run(bids, out) == {"connectome": 1}
    (out / "sub-01" / "dwi" / ".connectome.json").write_text("{")
    assert steps_run(bids, out) == {"connectome": 1}
    assert steps_run(bids, out, force=True) == {"track": 2, "connectome": 2}


def test_a_bad_scan_is_reported_and_left_out_while_the_other_finishes(bids, tmp_path):
    out = tmp_path / "out"
    assert command(bids, "-o", out, "--strict").exit_code == 0
    (bids / "sub-01" / "dwi" / "sub-01_dwi.bval").write_text("0 1000")
    result = command(bids, "-o", out, "--quiet")
    assert result.exit_code == 0
    assert "Failed: sub-01, track" in result.output
    assert "2 b-values for 18 volumes" in result.output
    assert read_table(out / "group" / "networks_count.csv").text("scan") == ["sub-02"]
    assert command(bids, "-o", out, "--strict").exit_code == 3
    (bids / "sub-02" / "dwi" / "sub-02_dwi.bvec").unlink()
    assert command(bids, "-o", out).exit_code == 2


def test_a_derivative_and_a_table_of_its_tractograms_give_the_same_group_tables(bids, tmp_path):
    run_cohort(bids, tmp_path / "a", jobs=1)
    (tmp_path / "cohort.toml").write_text(CONNECTOME + '[inputs]\nparcellation = "bids/{subject}/dwi/*_dseg.nii.gz"\n')
    assert steps_run(tmp_path / "a", tmp_path / "b", config=tmp_path / "cohort.toml") == {"connectome": 2}
    rows = [f"sub-0{at},a/sub-0{at}/dwi/track/tracts.trx,a/sub-0{at}/dwi/track/fa.nii.gz,=f1,MZ\n" for at in (1, 2)]
    (tmp_path / "scans.csv").write_text("subject,path,fa,family,zygosity\n" + "".join(rows))
    run_cohort(tmp_path / "scans.csv", tmp_path / "c", jobs=1)
    shutil.move(tmp_path / "c", tmp_path / "d")
    groups = [tmp_path / name / "group" for name in "abd"]
    with collect_notes():
        first, *others = (
            read_networks(read_table(one / "networks_mean_fa.csv").paths("path")).weights for one in groups
        )
        assert read_twins(groups[2] / "twins_count.csv").twins.values.shape == (1, 2, 15)
    for weights in others:
        np.testing.assert_array_equal(weights, first)
    assert np.nanmax(first) > 0.5
    assert read_scan_table(groups[0] / "scans.csv")["group"].tolist() == ["control", "patient"]
    connections = read_scan_table(groups[2] / "connections.csv")
    assert connections["count"].tolist() == [len(load_tractogram(path)) for path in connections["path"]]
    assert "'=f1" in (groups[2] / "connections.csv").read_text()


def test_compare_reliability_and_heritability_run_on_the_group_tables(tmp_path):
    rng, rows = np.random.default_rng(0), []
    phantom = simulate_phantom(rng)
    phantom.save(tmp_path / "model")
    cores = np.array(list(phantom.cores.values()))
    # The regions lie beyond the cores' ends.
    beyond = cores[:, [0, -1]] - cores[:, [1, -2]]
    cores[:, [0, -1]] += 3 * beyond / np.linalg.norm(beyond, axis=2, keepdims=True)
    # No two subjects tie in a connection: a trait must differ within five identical pairs.
    for subject, sizes in enumerate(rng.permuted(np.tile(np.arange(10, 50, 2), (3, 1)), axis=1).T):
        own = cores[:, ::10] + rng.uniform(-1, 1, (3, 1, 3))
        for visit in (1, 2) if subject < 4 else (1,):
            curves = np.repeat(own, sizes + rng.integers(0, 2, 3), axis=0)
            curves += rng.normal(0, 0.1, (len(curves), 1, 3))
            bf.save_tractogram(bf.Tractogram.from_streamlines(curves), tmp_path / f"{subject}-{visit}.tck")
            rows.append((subject, visit, f"{subject}-{visit}.tck", subject // 2, ["MZ", "DZ"][subject // 10]))
    table = pd.DataFrame(rows, columns=["subject", "session", "path", "family", "zygosity"])
    table.assign(parcellation="model_dseg.nii.gz").to_csv(tmp_path / "scans.csv", index=False)
    (tmp_path / "cohort.toml").write_text('[connectome]\nplain = true\nweights = "count"\n')
    run_cohort(tmp_path / "scans.csv", tmp_path / "out", jobs=1)
    group = tmp_path / "out" / "group"
    bf.run_reliability(group / "networks_count.csv", tmp_path / "reliability")
    assert (pd.read_csv(tmp_path / "reliability" / "reliability.csv")["dicc"] > 0.9).all()
    bf.run_heritability(group / "twins_count.csv", tmp_path / "heritability")
    assert pd.read_csv(tmp_path / "heritability" / "heritability.csv")["h2"].notna().sum() == 3
    bf.run_compare(group / "scans.csv", tmp_path / "compare", chains=2, draws=10, budget=1)
    assert json.loads((tmp_path / "compare" / "summary.json").read_text())["subjects"]["nearest_is_same"] > 0.5


@pytest.mark.parametrize("toml", ['steps = ["connectome", "track"]', ""])
def test_a_dry_run_lists_the_work_and_writes_nothing(bids, tmp_path, toml):
    (bids / "cohort.toml").write_text(toml)
    result = command(bids, "-o", tmp_path / "out", "--dry-run")
    assert ("No TOML file names the steps" in result.output) == (not toml)
    assert "sub-02: track to run, connectome to run" in result.output
    assert "sub-02_dwi.bvec" in result.output
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("toml", "message"),
    [
        ("[trak]", "Is it track"),
        ("[track]\ncuont = 5", "Is it count"),
        ("[track]\ncount = true", "a whole number"),
        ("[track]\nmax_angle = 200", "--max-angle is 200"),
        ('[track]\nmask = "{sub}.nii"', "Is it subject"),
        ('[segment]\ntolerance = "wide"', "Give a number"),
        ('[track]\n[segment]\natlas = "gone.nc"', "no such file"),
        ("[connectome]", "Add track"),
        ("steps = [track]", "not TOML"),
    ],
)
def test_a_mistake_in_the_toml_file_stops_the_run_at_once(bids, tmp_path, toml, message):
    (bids / "cohort.toml").write_text(toml)
    with pytest.raises(InputError, match=message):
        run_cohort(bids, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_foreign_or_busy_folder_is_refused(bids, tmp_path):
    with pytest.raises(InputError, match="not a result of cohort"):
        run_cohort(bids, bids, force=True)
    with open_derivative(tmp_path / "out"), pytest.raises(InputError, match="another run"):
        run_cohort(bids, tmp_path / "out")


def test_columns_added_to_a_group_table_outlast_every_rerun(bids, tmp_path):
    out, table = tmp_path / "out", tmp_path / "out/group/scans.csv"
    out.mkdir()
    (out / "run.log").write_text("started")
    run_cohort(bids, out, jobs=1)
    edited = pd.read_csv(table).assign(score=[7, 8]).to_csv(index=False)
    table.write_text(edited)
    run_cohort(bids, out, jobs=1)
    assert table.read_text() == edited
    simulate_phantom(np.random.default_rng(9)).save(bids / "sub-03/dwi/sub-03")
    for _ in range(2):
        run_cohort(bids, out, jobs=1)
        assert read_table(table).text("score") == ["7", "8", ""]
    assert table.with_name("scans.csv.edited-1").read_text() == edited
    for source in (table, out / "participants.tsv"):
        with pytest.raises(InputError, match="is an input"):
            run_cohort(source, out, config=write_steps(tmp_path))


def write_steps(folder):
    (folder / "steps.toml").write_text('[track]\n[inputs]\ndwi = "bids/{subject}/dwi/*_dwi.nii.gz"\n')
    return folder / "steps.toml"


def test_a_deleted_summary_only_repeats_its_step(bids, tmp_path):
    out = tmp_path / "out"
    run_cohort(bids, out, jobs=1)
    (out / "sub-01/dwi/connectome/summary.json").unlink()
    (out / "summary.json").unlink()
    assert steps_run(bids, out) == {"connectome": 1}
    assert not list(out.rglob("*.edited-*"))


def test_tracks_in_another_format_replace_the_earlier_ones(bids, tmp_path):
    run_cohort(bids, tmp_path / "out", jobs=1)
    (bids / "cohort.toml").write_text(TRACK + 'format = "tck"\n' + CONNECTOME)
    assert steps_run(bids, tmp_path / "out") == {"track": 2, "connectome": 2}
    assert [path.suffix for path in tmp_path.glob("out/sub-01/dwi/**/*tract*")] == [".tck", ".tck"]


@pytest.mark.parametrize("inner", ["", "derivatives/qsirecon-MRtrix3_act-HSVS"])
def test_qsirecons_trees_are_joined_and_its_sift2_weights_are_used(case, tmp_path, inner):
    (tmp_path / "steps.toml").write_text('[connectome]\nweights = "count"\n')
    assert steps_run(case("qsirecon") / inner, tmp_path / "out", config=tmp_path / "steps.toml") == {"connectome": 1}
    folder = tmp_path / "out/sub-01/dwi/connectome"
    kept = json.loads((folder / "summary.json").read_text())["streamlines"]["kept"]
    assert np.triu(pd.read_csv(folder / "count.csv", index_col=0)).sum() == 0.5 * kept > 0


def test_an_undivided_aseg_makes_no_network_unasked(case, tmp_path):
    with pytest.raises(InputError, match="no step to run"):
        run_cohort(case("qsiprep-aseg"), tmp_path / "out")


def test_a_missing_extra_is_named():
    with pytest.raises(InputError, match=r"bayesfiber\[cohort\]"):
        dask_cluster.require_extra("a_module_that_is_absent")


def test_only_the_far_scan_and_the_faulty_one_are_outlying():
    rng = np.random.default_rng(0)
    measures = pd.DataFrame({"mean_fa": rng.normal(0.3, 0.02, 200), "bundles": 20.0, "length": rng.normal(60, 5, 200)})
    measures.loc[7, "mean_fa"], measures.loc[8, "bundles"], measures.loc[9, "length"] = 0.1, 19, np.nan
    table = judge_scans(pd.DataFrame({"reasons": ["signal dropped out"] + [""] * 199}), measures).table
    assert table.index[table["outlying"]].tolist() == [0, 7]
    assert table["reasons"][7].startswith("mean_fa is 0.1")
