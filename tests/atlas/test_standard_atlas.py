"""The standard atlas on a brain drawn from it, and on real people. benchmarks.atlas_people leaves each set out."""

import json
from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.special import logsumexp

import bayesfiber as bf
from bayesfiber.atlas.commands import segment
from bayesfiber.atlas.segmenting.status import status_of
from bayesfiber.atlas.standard import sources
from bayesfiber.atlas.standard.adaptation import USUAL_SCALE, Pose
from bayesfiber.atlas.standard.atlas import SHIPPED, load_standard_atlas
from bayesfiber.atlas.standard.densities import DEGREES, Densities
from bayesfiber.atlas.standard.learning import Lessons
from bayesfiber.atlas.standard.names import major_bundles, mirror_name, short_name
from bayesfiber.atlas.standard.paths import REVERSAL, SIZE, described
from bayesfiber.atlas.standard.person import Person
from bayesfiber.atlas.standard.sampling import WeightProblem
from bayesfiber.posterior.sampling import Sampling
from bayesfiber.simulate.standard_brain import standard_brain
from benchmarks.atlas_cases import motion

STORED = Path(__file__).parents[1] / "stored"
QUICK = {"draws": 20, "budget": 1}
ARCUATE, FORCEPS = "Association_ArcuateFasciculusL", "Commissure_CorpusCallosum_ForcepsMajor"


@pytest.fixture(scope="module")
def brain():
    return standard_brain(np.random.default_rng(0), 2500)


@pytest.fixture(scope="module")
def fit(brain):
    return bf.StandardMixture().fit(brain[0])


def test_the_shipped_atlas_is_small_and_names_each_bundle_once():
    bundles = load_standard_atlas().bundles
    assert SHIPPED.stat().st_size < 5e6
    assert len({short_name(name) for name in bundles}) == len(bundles) == 106
    assert sorted(map(mirror_name, bundles)) == bundles
    assert len(major_bundles(bundles)) == 30
    assert short_name("Association_SuperiorLongitudinalFasciculusL_3") == "Left SLF III"


def test_the_shortlist_holds_the_best_student_densities_in_either_direction():
    rng = np.random.default_rng(0)
    means, roots = rng.normal(0, 6, (30, 6, 3)), rng.normal(size=(30, SIZE, 2 * SIZE))
    paths, scales, log_weights = rng.normal(0, 6, (40, 6, 3)), roots @ roots.swapaxes(1, 2), rng.normal(size=30)
    laws = [stats.multivariate_t(mean.ravel(), scale, DEGREES) for mean, scale in zip(means, scales, strict=True)]
    both = np.array([[law.logpdf(one.reshape(40, -1)) for law in laws] for one in (paths, paths * REVERSAL)]).T
    exact = both.max(axis=2) - np.log(2)
    found = Densities.of(means, scales).scorer(log_weights).shortlist(paths, 5)
    np.testing.assert_array_equal(found.component, np.argsort(-exact - log_weights, axis=1)[:, :5])
    np.testing.assert_allclose(found.log_density, np.take_along_axis(exact, found.component, 1), atol=1e-3)
    np.testing.assert_array_equal(found.reverse, np.take_along_axis(both.argmax(axis=2), found.component, 1))


def test_the_shortlist_of_near_components_gives_the_labels_of_all_components(brain):
    person = Person(load_standard_atlas().adapter, Pose.unbent(np.diag([*[USUAL_SCALE] * 3, 1])))
    paths, adapter, tables = USUAL_SCALE * described(brain[0].select(slice(300))), person.adapter, []
    for found in (person._scorer.shortlist(paths), person._scorer.scorer.shortlist(paths, 1000)):
        members = found._replace(log_density=found.log_density / 3).memberships(adapter.log_weights)[0]
        tables.append(
            [
                np.bincount(*row, 107)
                for row in zip(adapter.components.bundle[found.component] + 1, members, strict=True)
            ]
        )
    assert np.abs(np.subtract(*tables)).max(axis=1).mean() < 0.05
    assert np.mean(np.equal(*np.argmax(tables, axis=2))) > 0.98


def test_the_weights_are_drawn_from_the_posterior_found_by_quadrature():
    density, prior = np.array([[1, 0.2], [0.5, 1], [1, 0], [1, 0.9]]), np.array([1.5, 2.0])
    chain = WeightProblem(density, prior, ["a", "b"], None, []).chains(Sampling(chains=1))[0]
    draws = [(chain.advance(1), chain.draw()["weight"][0])[1] for _ in range(6000)]
    moments = [
        integrate.quad(lambda w, k=k: w**k * stats.beta.pdf(w, *prior) * (density @ [w, 1 - w]).prod(), 0, 1)[0]
        for k in range(3)
    ]
    np.testing.assert_allclose(
        [np.mean(draws), np.mean(np.square(draws))], np.divide(moments[1:], moments[0]), atol=0.01
    )


def test_a_drawn_brain_is_labelled_rightly_and_as_surely_as_stated(fit, brain):
    right, probability = (fit.labels["bundle"] == brain[1]).to_numpy(), fit.labels["probability"].to_numpy()
    assert fit.diagnose().verdict == "ok"
    assert right.mean() > 0.85
    assert right[probability >= 0.9].mean() > 0.95
    assert (fit.major["status"] == "found").all()


def test_bundles_share_streamlines_and_hold_few_fragments(fit, brain):
    members = fit.members["streamline"]
    assert members.duplicated().any()
    assert np.isin(np.flatnonzero(brain[2]), members).mean() < 0.2
    assert np.isin(np.flatnonzero(~brain[2] & (brain[1] != "unassigned")), members).mean() > 0.85


def test_a_head_that_is_turned_shifted_and_traced_backwards_gets_the_same_labels(fit, brain):
    turned = bf.Tractogram.from_streamlines(line[::-1] for line in brain[0].transformed(motion(0)))
    again = bf.StandardMixture().fit(turned, **QUICK)
    assert (again.labels["bundle"] == fit.labels["bundle"]).mean() > 0.96
    np.testing.assert_allclose((again.to_atlas @ motion(0))[:3, :3], fit.to_atlas[:3, :3], atol=0.03)


def test_removed_bundles_are_missing_and_get_no_members(brain):
    found = bf.StandardMixture().fit(brain[0].select(~np.isin(brain[1], [ARCUATE, FORCEPS])), **QUICK)
    assert found.major.query("status != 'found'")[["bundle", "status"]].values.tolist() == [
        [ARCUATE, "missing"],
        [FORCEPS, "missing"],
    ]
    assert "Missing from this tractogram: Left arcuate" in found.answer
    assert not found.members["bundle"].isin([ARCUATE, FORCEPS]).any()


@pytest.mark.parametrize(
    ("streamlines", "whole", "usual", "word"),
    [
        (1000, 1000, 1000, "found"),
        (5, 5, 10, "found"),
        (40, 40, 1000, "weak"),
        (3, 3, 1000, "missing"),
        # A tensor's tractogram breaks most streamlines of a long bundle.
        (600, 15, 1000, "found"),
        (600, 1, 1000, "weak"),
        (600, 0, 1000, "weak"),
        (1, 0, 1, "missing"),
    ],
)
def test_the_status_follows_what_a_tractogram_of_this_size_should_show(streamlines, whole, usual, word):
    counts, members, typical = (np.array([1000.0] * 9 + [last]) for last in (streamlines, whole, usual))
    assert status_of(counts, members, typical[None]).word.tolist() == ["found"] * 9 + [word]


@pytest.mark.parametrize("fault", ["random walks", "voxels", "metres"])
def test_streamlines_that_are_no_brain_are_refused(fault, brain):
    steps = np.random.default_rng(0).normal(0, 0.7, (500, 30, 3)).cumsum(axis=1)
    scale = {"voxels": 0.25, "metres": 1e-3}.get(fault)
    lines = (scale * line for line in brain[0].select(slice(800))) if scale else steps.cumsum(axis=1)
    with pytest.raises(bf.InputError, match="cannot be placed"):
        bf.StandardMixture().fit(bf.Tractogram.from_streamlines(lines), **QUICK)


def test_segment_needs_only_streamlines_and_writes_each_bundles_members(brain, tmp_path, monkeypatch):
    monkeypatch.setattr(segment, "_CHUNK_POINTS", 20_000)
    monkeypatch.setattr(segment, "MAX_FITTED", 1500)
    lines, out = [brain[0][0][:1], *brain[0]], tmp_path / "out"
    nibabel.streamlines.save(nibabel.streamlines.Tractogram(lines, affine_to_rasmm=np.eye(4)), tmp_path / "a.tck")
    assert "30 of the 30 major bundles" in bf.run_segment(tmp_path / "a.tck", out=out, **QUICK).answer
    assert (pd.read_csv(out / "labels.csv")["bundle"][1:] == brain[1]).mean() > 0.85
    members = bf.load_posterior(out / "posterior.nc").members.query("bundle == @ARCUATE")
    bundle = bf.load_tractogram(out / "bundles" / f"{ARCUATE}.trx")
    np.testing.assert_allclose(bundle.points, np.concatenate([lines[at] for at in members["streamline"]]))
    np.testing.assert_allclose(bundle.per_streamline["probability"].ravel(), members["probability"])
    image = bf.load_scalar(out / "maps" / f"{ARCUATE}.nii.gz", keep_zeros=True)
    assert image.data.ravel()[image.grid.flat_index(bundle.points)].min() > 0.1
    table = pd.read_csv(out / "bundles.csv").query("status in ['found', 'weak']")
    assert {path.stem for path in (out / "bundles").iterdir()} == set(table["bundle"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 0.5}, "--tolerance is for an atlas from atlas build"),
        ({"sampler": "em"}, "--sampler em is for an atlas from atlas build"),
        ({"atlas": STORED / "atlas_v1.nc"}, "Give --parcellation"),
        ({"anatomy": "image.nii.gz"}, "different spaces"),
    ],
)
def test_options_that_do_not_fit_are_refused(options, message, brain, tmp_path, write_image, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_image(np.ones((4, 4, 4), np.float32))
    bf.save_tractogram(brain[0].select(slice(50)), "a.tck")
    with pytest.raises(bf.InputError, match=message):
        bf.run_segment("a.tck", out="out", **options)
    assert not Path("out").exists()


def test_a_saved_fit_predicts_its_own_labels_but_not_by_another_atlas(fit, brain, tmp_path):
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bf.load_posterior(tmp_path / "fit.nc").predict(brain[0]), fit.labels, atol=1e-3)
    with pytest.raises(bf.InputError, match="another edition"):
        replace(fit, settings={**fit.settings, "atlas_digest": "other"}).predict(brain[0])


@pytest.mark.slow
def test_the_declaration_has_the_samplers_density_and_the_reported_share(fit, brain):
    import pymc as pm

    model, problem = bf.StandardMixture().build(brain[0]), bf.StandardMixture().meet(brain[0])
    weight = fit.groups["posterior"]["weight"].values.mean(axis=(0, 1))
    with np.errstate(divide="ignore"):
        expected = logsumexp(np.log(problem.density * weight), axis=1).sum()
    plain = pm.model.transform.conditioning.remove_value_transforms(model)
    assert plain.compile_logp()({"weight": weight}) == pytest.approx(
        expected + stats.dirichlet.logpdf(weight, problem.prior)
    )
    np.testing.assert_allclose(model["share"].eval({model["weight"]: weight}), fit.bundles["share"], atol=5e-4)


@pytest.mark.slow
def test_an_atlas_learned_without_a_person_recalls_their_bundles(dataset, tmp_path):
    folder = dataset("other_people") / "hcp500222"
    Lessons.read(folder.parents[1], []).without(folder.name).atlas().save(tmp_path / "atlas.nc")
    (tracts, truth), meanings = sources.labelled_set(folder), sources.same_as(folder)
    found = bf.StandardMixture(atlas=tmp_path / "atlas.nc").fit(tracts.transformed(motion(0)), **QUICK).labels["bundle"]
    assert np.mean([found[truth == name].isin(same).mean() for name, same in meanings.items()]) > 0.85


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesfiber.core.notes.InputWarning")
@pytest.mark.parametrize("regions", [None, "CerebrA.nii.gz"])
def test_a_healthy_person_misses_no_major_bundle_and_has_few_nerves(dataset, regions):
    folder = dataset("tractseg_subject")
    model = bf.StandardMixture(parcellation=regions and bf.load_parcellation(folder / regions))
    found = model.fit(bf.load_tractogram(folder / "tracts.tck"), **QUICK)
    assert "missing" not in set(found.major["status"])
    assert found.labels["bundle"].str.startswith("CranialNerve").sum() <= 20


@pytest.mark.slow
def test_cohort_takes_a_raw_bids_folder_to_bundles_and_profiles(dataset, tmp_path):
    pytest.importorskip("distributed")
    scans = tmp_path / "study" / "sub-toshiba" / "dwi"
    scans.mkdir(parents=True)
    (tmp_path / "study" / "dataset_description.json").write_text(json.dumps({"Name": "One", "BIDSVersion": "1.10.0"}))
    for path in (dataset("dcmqa_bids") / "sub-toshiba" / "dwi").glob("*run-01*"):
        (scans / path.name).write_bytes(path.read_bytes())
    assert not bf.run_cohort(tmp_path / "study", tmp_path / "out", jobs=1).failures
    profiles = pd.read_csv(tmp_path / "out" / "group" / "nodes.csv").groupby("tractID")["fa"].mean()
    assert profiles[["ProjectionBrainstem_CorticospinalTractL", FORCEPS]].between(0.4, 0.8).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesfiber.core.notes.InputWarning")
def test_a_healthy_tensor_tractogram_keeps_its_long_bundles(dataset, tmp_path):
    bf.run_track(next(dataset("dcmqa_bids").glob("sub-toshiba/**/*run-01*dwi.nii*")), out=tmp_path / "track")
    found = bf.StandardMixture().fit(bf.load_tractogram(tmp_path / "track" / "tracts.trx"), **QUICK).major
    assert "missing" not in set(found["status"])
    assert found["members"][found["name"].str.fullmatch("(Left|Right) (arcuate|IFOF)")].min() >= 5
