import json
from dataclasses import replace

import nibabel
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from bayesfiber import InputError, Tractogram, load_tractogram, save_tractogram
from bayesfiber.cli import app
from bayesfiber.connectome.network_tables import read_networks
from bayesfiber.core.notes import collect_notes
from bayesfiber.io.tables.matrices import write_square
from bayesfiber.io.tractograms import weights as streamline_weights
from bayesfiber.simulate.twins import simulate_twins
from bayesfiber.twins.tables import read_twins

REGIONS = ["a", "<b>", "=c"]


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(command, status=0):
    result = CliRunner().invoke(app, command.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


@pytest.fixture
def subject(tmp_path):
    labels = np.zeros((60, 10, 5), np.int16)
    labels[:5], labels[28:33], labels[55:] = 1, 2, 3
    nibabel.save(nibabel.Nifti1Image(labels, np.eye(4)), "labels.nii")
    nibabel.save(nibabel.Nifti1Image(np.full(labels.shape, 0.5), np.eye(4)), "fa.nii")
    (tmp_path / "labels.tsv").write_text("index\tname\n1\t../a\n2\t<b>\n3\tc\n")
    ends = [57, 30, 57, 30, 57, 30, 57, 45]
    tracts = Tractogram.from_streamlines(np.linspace([2, y, 2], [x, y, 2], 9) for y, x in enumerate(ends))
    tracts = replace(tracts, per_streamline={"n": np.arange(8.0)}, per_point={"x": tracts.points[:, 0]})
    save_tractogram(tracts, "tracts.trx")
    return tracts


def test_connectome_writes_its_tables_and_each_connection(subject, tmp_path):
    run("connectome tracts.trx --parcellation labels.nii --scalar fa=fa.nii --write-connections --subject 007 -o out")
    tables = {name: pd.read_csv(f"out/{name}.csv", index_col=0) for name in ("count", "length", "csa", "mean_fa")}
    assert [tables[name].loc["c", "../a"] for name in ("count", "length", "mean_fa")] == pytest.approx([4, 55, 0.5])
    listed = pd.read_csv("out/connections.csv", dtype=str)
    assert listed[["scan", "subject", "connection", "count"]].values.tolist() == [
        ["tracts", "007", "../a--<b>", "3"],
        ["tracts", "007", "../a--c", "4"],
    ]
    written = load_tractogram(tmp_path / "out" / listed["path"][0])
    np.testing.assert_array_equal(written.points, subject.select(np.array([1, 3, 5])).points)
    np.testing.assert_array_equal(written.per_point["x"].ravel(), written.points[:, 0])
    assert list(written.per_streamline["n"].ravel()) == [1, 3, 5]
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert [(entry["reason"], entry["count"]) for entry in summary["dropped"]] == [
        ("streamlines with an end in no region", 1)
    ]
    assert summary["settings"]["dilate"] == 2 and not any("partial" in name for name in summary["outputs"])
    assert "<b>" not in (tmp_path / "out/report.html").read_text()


def test_connectome_takes_weights_from_a_file(subject, tmp_path):
    (tmp_path / "w.txt").write_text("# command_history: tcksift2 1 2\n0.5 1 0.25 1 1 1 1 1\n")
    run("connectome tracts.trx --parcellation labels.nii --plain --weights count --streamline-weights w.txt -o out")
    assert pd.read_csv("out/count.csv", index_col=0).loc["c", "../a"] == 2.75
    assert [path.name for path in tmp_path.glob("out/*.csv")] == ["count.csv"]


@pytest.mark.parametrize(
    "options, message",
    [
        ("--weights mean_fa", "no weight 'mean_fa'"),
        ("--scalar fa.nii", "fa=fa.nii.gz"),
        ("--scalar ../fa=fa.nii", "Use letters"),
        ("--min-length 300", "No length lies"),
        ("--radius 1000", "--radius"),
        ("--streamline-weights absent.txt", "neither a file"),
    ],
)
def test_connectome_refuses_bad_options(subject, tmp_path, options, message):
    assert message in run(f"connectome tracts.trx --parcellation labels.nii -o out {options}", 2)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("text", ["# a 9\n1.5 20 3e-2", "1.5\r\n20\r\n3e-2 # 7\r\n", "\ufeff1.5,20,3e-2\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le"])
def test_weights_are_read_in_any_layout(tmp_path, text, encoding):
    (tmp_path / "w.txt").write_bytes(
        (text if encoding == "utf-8" else "\ufeff" + text.lstrip("\ufeff")).encode(encoding)
    )
    np.testing.assert_allclose(streamline_weights.read_streamline_weights("w.txt"), [1.5, 20, 0.03])


def test_compress_and_decompress_keep_values_and_leave_inputs_alone(subject, tmp_path):
    assert "per-point values (x) are not kept" in run("compress tracts.trx --error 0.1 -o a.bfz")
    run("decompress a.bfz -o back.trk")
    back = load_tractogram("back.trk")
    np.testing.assert_allclose(back.ends, subject.ends, atol=0.1)
    assert list(back.per_streamline["n"].ravel()) == list(range(8))
    assert "exists" in run("decompress a.bfz -o back.trk", 2)
    assert "is an input" in run("compress tracts.trx --error 0.1 --basis a.bfz -o a.bfz --force", 2)
    assert "not a file that compress wrote" in run("decompress tracts.trx -o other.tck", 2)
    assert not (tmp_path / "other.tck").exists()


def test_networks_are_joined_by_region_name(tmp_path):
    matrix = np.array([[0, 1, 2], [1, 0, 3], [2, 3, 0]])
    write_square(matrix, REGIONS, "1.csv")
    write_square(matrix[::-1, ::-1], REGIONS[::-1], "2.csv")
    write_square(matrix[1:, 1:], REGIONS[1:], "3.csv")
    np.save("4.npy", np.ones((4, 4)))
    paths = sorted(tmp_path.iterdir())
    with collect_notes() as ledger:
        np.testing.assert_array_equal(read_networks(paths[:3]).weights, [[1, 2, 3], [1, 2, 3], [np.nan, np.nan, 3]])
    assert "lack some regions: a" in ledger.notes[0]
    with pytest.raises(InputError, match=r"4\.npy: it has 4 regions"):
        read_networks(paths)


def test_reliability_flags_and_drops_a_misnumbered_scan(tmp_path):
    rng, rows = np.random.default_rng(0), []
    typical = np.exp(rng.normal(4, 1.5, (12, 12)))
    for person, own in enumerate(typical * rng.lognormal(0, 0.2, (5, 12, 12))):
        for session in range(3):
            matrix = np.triu(own * rng.lognormal(0, 0.05, own.shape), 1)
            np.savetxt(f"{person}{session}.txt", matrix[::-1, ::-1].T if (person, session) == (1, 2) else matrix)
            rows.append((f"{person}{session}", f"00{person}", f"{person}{session}.txt"))
    pd.DataFrame(rows, columns=["Scan", "Subject", "Path"]).to_csv("scans.csv", sep=";", index=False)
    assert "and 14 more: only its upper triangle" in run("reliability scans.csv --drop-outliers -o out")
    table, scans = pd.read_csv("out/reliability.csv"), pd.read_csv("out/scans.csv", dtype={"scan": str})
    assert list(table.columns[:5]) == ["metric", "transform", "dicc", "low", "high"]
    assert (table["dicc"] > 0.85).all() and (table["identified"] == 1).all()
    assert list(scans["scan"][scans["outlying"]]) == ["12"] and len(pd.read_csv("out/icc.csv")) == 66
    pd.DataFrame([*rows, ("again", "9", "00.txt")], columns=["scan", "subject", "path"]).to_csv(
        "twice.csv", index=False
    )
    assert "a second time" in run("reliability twice.csv -o other", 2)


@pytest.fixture
def people():
    twins = simulate_twins(np.tile([0.6, 0.1, 0.3], (3, 1)), 40, np.random.default_rng(0))
    frame = pd.DataFrame(twins.values.reshape(80, 3) + 5, columns=["fa", "md1", "md2"])
    frame["family"], frame["zygosity"] = np.repeat(range(40), 2), np.repeat(np.where(twins.identical, "MZ", "DZ"), 2)
    frame["age"], frame["sex"] = twins.covariates[..., 0].ravel(), np.where(twins.covariates[..., 1].ravel(), "M", "F")
    return frame


@pytest.mark.parametrize("suffixes", [("1", "2"), ("_T1", "_T2"), (".1", ".2")])
def test_a_row_for_each_pair_reads_as_a_row_for_each_person(people, suffixes):
    people.to_csv("long.csv", index=False)
    first, second = people[::2], people[1::2].drop(columns="age")
    first.merge(second, on=["family", "zygosity"], suffixes=suffixes).to_csv("wide.csv", index=False)
    with collect_notes():
        long, wide = (read_twins(name, covariates="Age, sex").twins for name in ("long.csv", "wide.csv"))
    assert long.traits == wide.traits == ("fa", "md1", "md2") and long.terms == wide.terms == ("age", "sex[T.M]")
    for part in ("values", "identical", "covariates"):
        np.testing.assert_array_equal(getattr(long, part), getattr(wide, part))
    np.testing.assert_allclose(long.values.reshape(80, 3), people[["fa", "md1", "md2"]])


@pytest.mark.parametrize(
    "column, value, message",
    [
        ("zygosity", "1", "Write MZ or DZ"),
        ("zygosity", "DZ", "both MZ and DZ"),
        ("family", 0, "third twin"),
        ("fa", "high", "'high' for fa"),
    ],
)
def test_a_faulty_twin_table_is_refused_by_row(people, column, value, message):
    people = people.astype(object)
    people.loc[3, column] = value
    people.to_csv("twins.csv", index=False)
    output = run("heritability twins.csv -o out", 2)
    assert message in output and "row 5" in output


def test_heritability_of_networks_keeps_lone_twins_and_skips_absent_connections(people, tmp_path):
    people.loc[4, "fa"], people["md2"], people.loc[7, "zygosity"] = 0, 0, "NotTwin"
    for row, (x, y, z) in enumerate(people[["fa", "md1", "md2"]].to_numpy()):
        write_square(np.array([[0, x, y], [x, 0, z], [y, z, 0]]), REGIONS, f"{row}/mean_fa.csv")
    people["path"] = [f"{row}/mean_fa.csv" for row in range(80)]
    people[["family", "zygosity", "age", "path"]].sample(frac=1, random_state=0).to_csv("twins.csv", index=False)
    run("heritability twins.csv --covariates age -o out")
    table = pd.read_csv("out/heritability.csv")
    assert list(table.columns[:7]) == ["trait", "h2", "low", "high", "c2", "e2", "p_adjusted"]
    assert table[["trait", "mz_pairs", "lone_twins"]][:2].values.tolist() == [["a--<b>", 18, 2], ["a--=c", 19, 1]]
    assert np.isnan(table["h2"][2]) and pd.read_csv("out/h2.csv", index_col=0).loc["<b>", "a"] == table["h2"][0]
    assert json.loads((tmp_path / "out/summary.json").read_text())["diagnostics"]["verdict"] == "ok"
    assert "traits are heritable" in run("diagnose out/posterior.nc -o again")
