import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import bayesfiber as bf
from bayesfiber.atlas.commands import segment
from bayesfiber.cli import app
from bayesfiber.cli.demo_atlas import write_scan

QUICK = ("--draws", 20, "--budget", 1)


def run(*arguments):
    return CliRunner().invoke(app, [str(argument) for argument in arguments])


@pytest.fixture(scope="module")
def files(cohort, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cohort")
    return [write_scan(scan, folder, f"sub-{scan.subject}") for scan in cohort]


@pytest.fixture(scope="module")
def built(files, tmp_path_factory):
    out, (tracts, regions, labels) = tmp_path_factory.mktemp("built") / "atlas", zip(*files[:3], strict=True)
    repeated = [word for path in labels for word in ("--labels", path)]
    result = run("atlas", "build", *tracts, "--parcellation", *regions, *repeated, "-o", out)
    assert result.exit_code == 0, result.output
    assert json.loads((out / "summary.json").read_text())["diagnostics"]["verdict"] == "ok"
    return out / "atlas.nc"


def test_segment_writes_a_row_a_bundle_and_a_map_for_everything(built, files, cohort, tmp_path, monkeypatch):
    monkeypatch.setattr(segment, "_CHUNK_POINTS", 3000)
    lines = [*cohort[3].tracts, cohort[3].tracts[0][:1], cohort[3].tracts[5][::-1]]
    nib.streamlines.save(nib.streamlines.Tractogram(lines, affine_to_rasmm=np.eye(4)), tmp_path / "new.tck")
    out = tmp_path / "out"
    result = run("segment", tmp_path / "new.tck", "--parcellation", files[3][1], "--atlas", built, "-o", out, *QUICK)
    assert result.exit_code == 0, result.output
    labels = pd.read_csv(out / "labels.csv")
    assert labels.columns.tolist() == ["streamline", "bundle", "probability"]
    assert (labels["bundle"][:240] == cohort[3].labels).mean() > 0.97
    assert labels.iloc[240, 1:].isna().all()
    assert labels["bundle"][241] == labels["bundle"][5]
    assert [entry["count"] for entry in json.loads((out / "summary.json").read_text())["dropped"]] == [1]

    members = labels[labels["bundle"] == "deep arch"]
    bundle = bf.load_tractogram(out / "bundles" / "deep_arch.trx")
    np.testing.assert_allclose(bundle.points, np.concatenate([lines[at] for at in members["streamline"]]))
    np.testing.assert_allclose(bundle.per_streamline["probability"].ravel(), members["probability"], atol=1e-5)
    image = bf.load_scalar(out / "maps" / "deep_arch.nii.gz", keep_zeros=True)
    assert image.data.max() == pytest.approx(1)
    assert image.data.ravel()[image.grid.flat_index(bundle.points)].min() > 0.3
    assert run("diagnose", out / "posterior.nc", "-o", tmp_path / "again").exit_code == 0


def test_an_unlabelled_atlas_is_named_and_matched(built, files, tmp_path):
    found, named = tmp_path / "found", tmp_path / "named"
    result = run("atlas", "build", files[3][0], "--parcellation", files[3][1], "--bundles", 6, "-o", found, *QUICK)
    assert result.exit_code == 0, result.output
    # The two arches join the same regions, and so get the same suggestion.
    assert pd.read_csv(found / "bundles.csv")["suggested_name"].nunique() < 6
    assert pd.read_csv(found / "names.csv")["name"].nunique() == 6
    (tmp_path / "names.csv").write_text("Bundle;Name\nbundle_1;<b>=first</b>\n2;../second\n")
    assert run("atlas", "name", found / "atlas.nc", tmp_path / "names.csv", "-o", named).exit_code == 0
    assert "<b>=first" not in (named / "report.html").read_text()
    assert run("atlas", "match", named / "atlas.nc", built, "-o", tmp_path / "match").exit_code == 0
    matches = pd.read_csv(tmp_path / "match" / "matches.csv")
    assert matches["first"].tolist()[:3] == ["<b>=first</b>", "../second", "bundle_3"]
    assert matches["second"].nunique() == 6


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("empty", "no usable streamlines"),
        ("truncated", "truncated"),
        ("other space", "different spaces"),
        ("other ids", "--region-map"),
        ("no atlas", "not a bayesfiber atlas"),
        ("labels of another", "has only 0 to 239"),
        ("too few labels", "Give one for each"),
        ("too many bundles", "cannot form"),
    ],
)
def test_bad_input_gets_a_clear_error_and_no_output(fault, message, built, files, cohort, tmp_path):
    (tracts, regions, labels), atlas, bad = files[3], built, tmp_path / "bad.tck"
    if fault == "empty":
        bf.save_tractogram(cohort[3].tracts.select(slice(0)), tracts := bad)
    elif fault == "truncated":
        bad.write_bytes(tracts.read_bytes()[:-5000])
        tracts = bad
    elif fault == "other space":
        bf.save_tractogram(cohort[3].tracts.transformed(np.eye(4) + 300 * np.eye(4, k=3)), tracts := bad)
    elif fault == "other ids":
        image = nib.load(regions)
        ids = np.asarray(image.dataobj)
        nib.save(nib.Nifti1Image((ids + 500) * (ids > 0), image.affine), regions := tmp_path / "other.nii")
    elif fault == "no atlas":
        atlas = labels
    command = ["segment", tracts, "--atlas", atlas]
    if fault == "labels of another":
        (tmp_path / "labels.csv").write_text("streamline,bundle\n0,a\n240,b\n")
        command = ["atlas", "build", tracts, "--labels", tmp_path / "labels.csv"]
    elif fault == "too few labels":
        command = ["atlas", "build", tracts, tracts, "--labels", labels]
    elif fault == "too many bundles":
        command = ["atlas", "build", tracts, "--bundles", 500]
    result = run(*command, "--parcellation", regions, "-o", tmp_path / "out")
    assert result.exit_code == 2
    assert message in result.output
    assert not (tmp_path / "out").exists()
