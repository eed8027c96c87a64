import json
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from bayesfiber.along_tract.tables.profiles import load_profiles
from bayesfiber.cli import app
from bayesfiber.core.image import Grid, Image
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.io.images.files import save_image
from bayesfiber.io.tractograms.files import load_tractogram, save_tractogram
from bayesfiber.simulate.profiles import planted_effect, simulate_profiles

pytestmark = pytest.mark.filterwarnings("ignore::bayesfiber.core.notes.InputWarning")


def run(*arguments, status=0):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def scan(folder, end):
    """Two streamlines from (10, 10, 30) to ``end``, in an image whose value is 1 + x + y."""
    (folder / "bundles").mkdir(parents=True)
    x, y, _ = np.indices((40, 40, 40), np.float32)
    save_image(Image(1 + x + y, Grid(x.shape, np.eye(4))), folder / "fa.nii.gz")
    line = np.linspace([10, 10, 30], end, 5)
    bundle = Tractogram.from_streamlines([line, line[::-1] + np.array([4, 0, 0])])
    weighted = replace(bundle, per_streamline={"probability": np.float32([0.9, 0.3])})
    save_tractogram(weighted, folder / "bundles" / f"{folder.name}_slant.trx")
    save_tractogram(bundle.select(slice(0)), folder / "bundles" / "empty.tck")
    return folder / "bundles", "--scalar", f"fa={folder / 'fa.nii.gz'}", "--nodes", 5, "--min-streamlines", 2


def test_profile_weights_streamlines_and_keeps_an_empty_bundle(tmp_path):
    run("profile", *scan(tmp_path / "sub-01", [10, 30, 30]), "-o", tmp_path / "out")
    nodes = pd.read_csv(tmp_path / "out" / "nodes.csv")
    assert list(nodes) == ["subjectID", "tractID", "nodeID", "fa"]
    assert nodes[["subjectID", "tractID"]].drop_duplicates().to_numpy().tolist() == [
        ["sub-01", "empty"],
        ["sub-01", "slant"],
    ]
    np.testing.assert_allclose(nodes["fa"], [np.nan] * 5 + [22, 27, 32, 37, 42], atol=1e-4)


def test_a_matrix_carries_template_bundles(tmp_path):
    np.savetxt(tmp_path / "back.txt", [[1, 0, 0, -3], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    moved = "--transform", tmp_path / "back.txt", "--invert-transform", "--unweighted"
    run("profile", *scan(tmp_path / "sub-01", [10, 30, 30]), *moved, "-o", tmp_path / "out")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out" / "nodes.csv")["fa"][5:], [26, 31, 36, 41, 46], atol=1e-4)


def test_a_diagonal_bundle_runs_alike_across_separate_runs(tmp_path):
    first, second = scan(tmp_path / "sub-01", [10, 30, 11]), scan(tmp_path / "sub-02", [10, 30, 9])
    assert "diagonally" in run("profile", *first, "-o", tmp_path / "out" / "1")
    run("profile", *second, "-o", tmp_path / "out" / "2")
    run("profile", *second, "--like", tmp_path / "out" / "1", "-o", tmp_path / "like")
    rising = [22, 27, 32, 37, 42]
    for folder, expected in (("out/2", [rising[::-1]]), ("like", [rising]), ("out", [rising] * 2)):
        np.testing.assert_allclose(load_profiles(tmp_path / folder).values["fa"][:, 5:], expected, atol=1e-4)


@pytest.mark.parametrize(("method", "columns"), [("tfce", ["t", "tfce", "p_fwer"]), ("bayes", ["p_direction"])])
def test_both_methods_write_their_files_and_paint_the_bundle(method, columns, tmp_path):
    profiles = simulate_profiles(np.random.default_rng(0), tracts=2, nodes=20, effect=planted_effect(2, 20, 0.1, 0.4))
    name = "=<script>$x^$"
    profiles.to_frame().replace("tract 1", name).drop(columns="sessionID").to_csv(tmp_path / "nodes.csv", index=False)
    profiles.scans.drop(columns="sessionID").to_csv(tmp_path / "subjects.csv", index=False)
    curve = {"tractID": name, "fiber": 0, "nodeID": range(9), "x": range(9), "y": np.arange(9) ** 2, "z": 0}
    pd.DataFrame(curve).to_csv(tmp_path / "geometry.csv", index=False)
    given = tmp_path / "nodes.csv", "--subjects", tmp_path / "subjects.csv", "--method", method, "-o", tmp_path / "out"
    assert "no column 'sex'" in run("test", *given, "--formula", "fa ~ sex", status=2)
    assert not (tmp_path / "out").exists()
    output = run(
        "test",
        *given,
        "--budget",
        1,
        "--formula",
        "fa ~ age + group",
        "--term",
        "group",
        "--reference-level",
        "group=patient",
    )
    assert "lower in control than in patient" in output
    results = pd.read_csv(tmp_path / "out" / "results.csv")
    assert list(results) == ["tractID", "nodeID", "effect", "low", "high", *columns, "n"]
    assert results["tractID"][0] == f"'{name}"
    summary = json.loads((tmp_path / "out" / "summary.json").read_text(encoding="utf-8"))
    assert [stretch["tractID"] for stretch in summary["stretches"]] == [name]
    assert ("diagnostics" in summary) == ("posterior.nc" in summary["outputs"]) == (method == "bayes")
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "stretches in blue" in page
    assert name not in page
    painted = load_tractogram(tmp_path / "out" / "effects" / "tracts.trk").per_point["effect"].ravel()
    np.testing.assert_allclose(painted[[0, 4, 8]], results["effect"][[0, 10, 19]], rtol=1e-5)
    if shutil.which("tsfvalidate"):
        subprocess.run(["tsfvalidate", "tracts_effect.tsf", "tracts.tck"], cwd=tmp_path / "out" / "effects", check=True)
