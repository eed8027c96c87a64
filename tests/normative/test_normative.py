from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayesfiber as bf
from bayesfiber.normative.regression import NodeRegressions
from bayesfiber.normative.scores import z_scores
from bayesfiber.normative.whole_brain import learn_reference, whole_brain_p
from bayesfiber.simulate.profiles import simulate_profiles

pytestmark = pytest.mark.filterwarnings("ignore::bayesfiber.core.notes.InputWarning")
MODEL = bf.NormativeModel("fa ~ age + site")


def people(seed, count, nodes=12, **options):
    """Site B has twice the spread of site A."""
    profiles = simulate_profiles(np.random.default_rng(seed), subjects=count, tracts=2, nodes=nodes, **options)
    site, values = np.resize(["A", "B"], len(profiles.scans)), profiles.values["fa"]
    trend = np.linspace(0.3, 0.7, 2 * nodes)
    values = trend + (values - np.nanmean(values, axis=0)) * np.where(site == "B", 2, 1)[:, None] / 2
    return replace(profiles, values={"fa": values}, scans=profiles.scans.assign(site=site))


@pytest.fixture(scope="module")
def norm():
    return MODEL.fit(people(0, 150, missing=0.03))


def test_with_a_constant_spread_z_is_that_of_the_textbooks_prediction_interval():
    rng = np.random.default_rng(0)
    rows, values = np.column_stack([np.ones(26), rng.normal(size=(26, 2))]), rng.normal(size=(26, 4))
    values[-1] = [-3, -1, 2, 4]
    moments = NodeRegressions(values[:-1], rows[:-1], rows[:-1, :1], 1e3, np.array([1e3])).approximate()
    solution, squares, *_ = np.linalg.lstsq(rows[:-1], values[:-1])
    leverage = rows[-1] @ np.linalg.inv(rows[:-1].T @ rows[:-1]) @ rows[-1]
    t = (values[-1] - rows[-1] @ solution) / np.sqrt(squares / 22 * (1 + leverage))
    ours = z_scores(values[-1:], moments.predictive(rows[-1:], rows[-1:, :1]))[0]
    np.testing.assert_allclose(ours, stats.norm.ppf(stats.t.cdf(t, 22)), rtol=0.01)


def test_the_sampler_draws_from_the_declared_density():
    """Under the right density every score has mean 0, and covariance -1 with its own variable."""
    controls = people(1, 24, nodes=2, missing=0.1)
    model, posterior = MODEL.build(controls), MODEL.fit(controls, chains=1, draws=2400).groups["posterior"]
    free = {one.name: posterior[one.name].values[0, ::3].astype(float) for one in model.free_RVs}
    assert all(posterior[name].dims[2:] == model.named_vars_to_dims[name] for name in free)
    gradient = model.compile_dlogp(model.free_RVs, mode="FAST_COMPILE")
    scores = np.array([gradient({name: values[draw] for name, values in free.items()}) for draw in range(800)])
    points = np.column_stack([values.reshape(800, -1) for values in free.values()])
    for terms in (scores, scores * (points - points.mean(axis=0)) + 1):
        assert np.abs(terms.mean(axis=0) / stats.sem(terms)).max() < 4


def test_new_healthy_people_are_standard_normal_at_either_site(norm):
    scores = norm.score(people(2, 600))
    assert norm.diagnose().verdict == "ok" and 0.02 < (scores.people["p"] <= 0.05).mean() < 0.1
    for site in scores.z[::2], scores.z[1::2]:
        # The norm's own 75 people a site leave its mean a standard error of about 0.1.
        assert abs(site.mean()) < 0.25 and site.std() == pytest.approx(1, abs=0.1)


def test_a_control_is_scored_as_if_new():
    controls = people(3, 21)
    controls.values["fa"][4, :12] -= 0.15
    others = MODEL.fit(controls.of_scans(np.arange(21) != 4), chains=1, draws=2000)
    as_new = others.score(controls.of_scans(np.arange(21) == 4)).z[0]
    np.testing.assert_allclose(MODEL.held_out(controls).z[4], as_new, atol=0.35)
    assert as_new[:12].mean() < -2


@given(st.integers(0, 999))
def test_a_controls_p_leaves_that_control_out_of_the_reference(seed):
    z = np.random.default_rng(seed).normal(size=(200, 8))
    z[0, :4] -= 3
    nodes, offsets, signs = pd.DataFrame({"tractID": "a", "nodeID": range(8)}), np.array([0, 8]), -np.ones(8)
    inside = whole_brain_p(z[:1], nodes, learn_reference(z, offsets, signs), own=True)["p"][0]
    outside = whole_brain_p(z[:1], nodes, learn_reference(z[1:], offsets, signs))["p"][0]
    assert stats.norm.isf(inside) == pytest.approx(stats.norm.isf(outside), abs=0.25)


def test_a_lesion_is_flagged_and_placed_and_a_reversed_profile_is_not(norm):
    new = people(4, 40).of_scans(np.arange(40) == 0)
    healthy = norm.score(new)
    new.values["fa"][0, :12] = new.values["fa"][0, :12][::-1].copy()
    np.testing.assert_allclose(norm.score(new).z, healthy.z)
    new.values["fa"][0, 17:20] *= 0.55
    row = norm.score(new).people.iloc[0]
    assert row["p"] < 0.001 < healthy.people["p"][0] and (row["tractID"], row["first"], row["last"]) == (
        "tract 2",
        5,
        7,
    )


def test_those_whom_the_norm_cannot_speak_for_are_named_or_refused(norm, notes):
    new = people(5, 6)
    odd = replace(new, scans=new.scans.assign(site=["C", "A", "A", "B", "A", "B"], age=[50, np.nan, 400, 50, 50, 50]))
    assert len(norm.score(odd).people) == 3
    assert all(
        text in notes()
        for text in ("site is C, and the norm knows only A, B (sim-000)", "age is missing", "age is 400")
    )
    refused = {
        "nobody can be scored.*site is C": replace(new, scans=new.scans.assign(site="C")),
        "needs age, site.*no column 'age'": replace(new, scans=new.scans.drop(columns="age")),
        "same units": replace(new, values={"fa": 1000 * new.values["fa"]}),
        "run from 0 to 19": people(5, 6, nodes=20),
    }
    for message, profiles in refused.items():
        with pytest.raises(bf.InputError, match=message):
            norm.score(profiles)
    with pytest.raises(bf.InputError, match="only 19 controls"):
        MODEL.fit(people(0, 19, visits=2))


@pytest.mark.parametrize("terms", ["1", "bs(age, df=3)", "(1 | site)"])
def test_other_formulas_score_someone_older_than_all_controls(terms):
    controls, new = people(0, 40), people(1, 2)
    new = replace(new, scans=new.scans.assign(age=controls.scans["age"].max() + 1))
    assert np.isfinite(bf.NormativeModel(f"fa ~ {terms}").fit(controls, chains=1, draws=50).score(new).z).all()


def test_a_stored_norm_scores_alike_and_holds_nobodys_data(norm, tmp_path):
    norm.save(tmp_path / "norm.nc")
    loaded, controls = bf.load_posterior(tmp_path / "norm.nc"), people(0, 150, missing=0.03)
    pd.testing.assert_frame_equal(loaded.score(people(2, 5)).people, norm.score(people(2, 5)).people)
    assert all(150 not in group.sizes.values() for group in loaded.groups.values())
    assert b"sim-0" not in (tmp_path / "norm.nc").read_bytes()
    assert not any(f"{age:.4f}"[:6] in str(loaded.settings) for age in controls.scans["age"])
    loaded.report(tmp_path / "norm.html")


def test_a_stored_norm_of_format_2_gives_its_centiles():
    norm = bf.load_posterior(Path(__file__).parents[1] / "stored" / "normative_v2.nc")
    centiles = norm.predict(pd.DataFrame({"age": [50], "site": "B"}))
    np.testing.assert_allclose(centiles[["2.5", "50", "97.5"]].iloc[0], [0.241202, 0.3002674, 0.3593328], atol=1e-6)


def test_the_command_fits_a_norm_and_uses_it_again(tmp_path):
    profiles = people(0, 32)
    profiles.values["fa"][-1, 2:8] *= 0.5
    profiles.to_frame().drop(columns="sessionID").to_csv(tmp_path / "nodes.csv", index=False)
    scans = profiles.scans.drop(columns="sessionID").assign(**{"class": ["CTRL"] * 30 + ["ALS"] * 2})
    scans.to_csv(tmp_path / "subjects.csv", index=False)
    given = {"nodes": tmp_path / "nodes.csv", "subjects": tmp_path / "subjects.csv"}
    first = bf.run_normative(**given, formula="fa ~ age + site", out=tmp_path / "a", controls="class=CTRL", budget=1)
    again = bf.run_normative(**given, out=tmp_path / "b", norm=tmp_path / "a", where="subjectID=sim-031")
    assert "most unusual is sim-031" in first.answer and again.answer.startswith("sim-031 lies outside")
    scores, table = (pd.read_csv(tmp_path / "a" / name) for name in ("scores.csv", "people.csv"))
    assert list(scores) == ["subjectID", "tractID", "nodeID", "z"] and len(scores) == 32 * 24
    assert list(table)[:2] == ["subjectID", "p"] and table["control"].sum() == 30
    assert pd.read_csv(tmp_path / "b" / "people.csv")["p"][0] == pytest.approx(table["p"].min())
    assert sorted(page.name for page in (tmp_path / "a" / "people").iterdir()) == ["sim-030.html", "sim-031.html"]


def test_healthy_people_left_out_of_a_real_norm_are_covered(dataset):
    profiles = bf.load_profiles(dataset("refund_dti_ms") / "dti.csv").where("visit=1")
    model, controls = bf.NormativeModel("fa ~ sex"), profiles.where("case=0")
    healthy, ill = model.held_out(controls), model.fit(controls, chains=1, draws=200).score(profiles.where("case=1"))
    assert 0.93 < (np.abs(healthy.z[np.isfinite(healthy.z)]) < 1.96).mean() < 0.97
    assert (ill.people["p"].to_numpy() < healthy.people[["p"]].to_numpy()).mean() > 0.72
