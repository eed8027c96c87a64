from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import bayesfiber as bf
from bayesfiber.atlas.building.strength import learn_strengths
from bayesfiber.atlas.building.training import Examples
from bayesfiber.atlas.fitting.kernels import Kernels
from bayesfiber.atlas.segmenting.classifier import Classifier
from bayesfiber.posterior.partition import rand_indices
from bayesfiber.posterior.sampling import Sampling
from bayesfiber.simulate.distortions import spurious
from bayesfiber.simulate.labelled_cohort import labelled_cohort
from benchmarks.atlas_cases import scores, template

STORED = Path(__file__).parents[1] / "stored"
QUICK = {"draws": 10, "budget": 1}


@pytest.fixture(scope="module")
def fit(atlas, profiles):
    return bf.MultinomialMixture(atlas=atlas).fit(profiles)


def test_an_atlas_labels_a_new_subject_in_another_space(fit, cohort):
    assert fit.diagnose().verdict == "ok"
    assert (fit.labels["bundle"] == cohort[3].labels).mean() > 0.97
    table = fit.bundles.iloc[:-1]
    assert ((table["low"] < 1 / 6) & (table["high"] > 1 / 6)).all()
    assert not table["missing"].any()


@pytest.mark.parametrize("method", ["em", "map"])
def test_em_and_map_agree_with_the_posterior(fit, atlas, profiles, method):
    found = bf.MultinomialMixture(atlas=atlas).optimise(profiles, method)
    assert (found.labels["bundle"] == fit.labels["bundle"]).mean() > 0.95


def test_one_seed_gives_one_result_on_any_threads(atlas, profiles):
    one, two = (bf.MultinomialMixture(atlas=atlas).fit(profiles, seed=3, jobs=jobs, **QUICK) for jobs in (1, 2))
    assert one.groups["posterior"].equals(two.groups["posterior"])


def test_a_removed_bundle_is_missing_and_its_name_goes_to_no_other(atlas, cohort):
    scan = cohort[3]
    kept = bf.connectivity_profiles(scan.tracts.select(scan.labels != "deep arch"), scan.parcellation)
    found = bf.MultinomialMixture(atlas=atlas).optimise(kept)
    assert found.missing == ["deep arch"]
    assert "deep arch" not in set(found.labels["bundle"])
    assert found.labels["bundle"].isna().tolist() == (scan.labels == "deep arch").tolist()


def test_a_streamline_is_predicted_alike_alone_and_among_others(fit, profiles):
    among = fit.predict(profiles)
    least = int(among["probability"].argmin())
    alone = fit.predict(profiles.select(np.array([least])))
    assert among["probability"][least] < 0.99
    assert alone["probability"][least] == pytest.approx(among["probability"][least], abs=1e-4)


def test_a_bundle_in_doubt_keeps_its_streamlines(atlas, cohort):
    scan = cohort[3]
    kept = np.append(np.flatnonzero(scan.labels != "fan"), np.flatnonzero(scan.labels == "fan")[:2])
    found = bf.MultinomialMixture(atlas=atlas).optimise(
        bf.connectivity_profiles(scan.tracts.select(kept), scan.parcellation)
    )
    assert found.bundles.set_index("bundle")["status"]["fan"] in ("weak", "missing")
    assert (found.labels["bundle"][kept[-2:]] == "fan").all()


def test_fragments_keep_their_label_and_stay_out_of_the_bundle(atlas, cohort):
    scan = cohort[3]
    pieces = [line[:18] for line in scan.tracts.select(scan.labels == "fan")]
    both = bf.connectivity_profiles(bf.Tractogram.from_streamlines([*scan.tracts, *pieces]), scan.parcellation)
    found = bf.MultinomialMixture(atlas=atlas).optimise(both)
    assert (found.labels["bundle"][240:] == "fan").mean() > 0.8
    assert (found.members["streamline"] >= 240).sum() <= 2
    assert (found.members["streamline"] < 240).sum() >= 230


def test_the_shortlist_of_components_leaves_the_posterior_as_it_is(atlas, profiles, monkeypatch):
    # A low total makes the labels doubtful, so that there is a posterior to get wrong.
    blunt = replace(atlas, components=replace(atlas.components, kernels=Kernels(total=8)))
    problem, offered, labels = bf.MultinomialMixture(atlas=blunt).meet(profiles), [], []
    for small in (0, np.inf):
        monkeypatch.setattr("bayesfiber.atlas.sampler.mixture._SMALL", small)
        chain = problem.chains(Sampling(chains=1))[0]
        offered.append(len(chain.offers.components))
        draws = np.array([(chain.advance(1), chain.labels)[1] for _ in range(600)])[20:]
        labels.append(np.eye(7)[problem.mixture.weights.bundle_of[draws]].mean(axis=0))
    assert offered[0] < offered[1] / 2
    assert (labels[1].max(axis=1) < 0.9).sum() > 10
    assert np.abs(labels[0] - labels[1]).max() < 0.12
    np.testing.assert_allclose(labels[0].sum(axis=0), labels[1].sum(axis=0), atol=0.8)


@pytest.mark.filterwarnings("ignore::bayesfiber.core.notes.InputWarning")
@pytest.mark.slow
def test_four_real_bundles_are_four_and_a_total_that_cuts_them_up_is_doubted(dataset):
    dataset("hcp1065")
    whole = template()
    four = whole.select(
        pd.Series(whole.labels).str.contains("ArcuateFasciculusL|spinalTractR|Major|UncinateFasciculusR").to_numpy()
    )
    data = bf.connectivity_profiles(four.tracts, four.parcellation)
    learned, given = (bf.MultinomialMixture(max_bundles=30, total=total).fit(data, **QUICK) for total in (None, 80))
    assert rand_indices(learned.labels["bundle"].to_numpy(str), four.labels)[1] > 0.99
    assert [any("depends on the total" in one for one in fit.diagnose().reasons) for fit in (learned, given)] == [
        False,
        True,
    ]
    assert given.labels["probability"].mean() < 0.9 < learned.labels["probability"].mean()


@pytest.mark.parametrize("blank", [None, np.nan, pd.NA, "", "unassigned"])
def test_a_mixture_refuses_blank_labels(profiles, cohort, blank):
    labels = np.array([blank, *cohort[3].labels[1:]], object)
    with pytest.raises(bf.InputError, match="1 labels are blank"):
        bf.MultinomialMixture(kernels="connectivity, length").fit(profiles, labels=labels)


def test_a_displaced_bundle_is_farther_from_the_atlas(fit, atlas, cohort):
    scan, bend = cohort[3], 9 * np.sin(np.linspace(0, np.pi, 40))[:, None] * np.array([1, 0, 0])
    lines = [line + bend * (label == "fan") for line, label in zip(scan.tracts, scan.labels, strict=True)]
    found = bf.MultinomialMixture(atlas=atlas).optimise(
        bf.connectivity_profiles(bf.Tractogram.from_streamlines(lines), scan.parcellation)
    )
    change = (found.bundles["distance"] - fit.bundles["distance"]).abs()
    assert found.bundles["bundle"][change.idxmax()] == "fan"


@pytest.mark.parametrize("model", [bf.MultinomialMixture(bundles=6), bf.MultinomialMixture(max_bundles=12)])
def test_bundles_are_found_without_labels(model, profiles, cohort):
    found = model.fit(profiles)
    assert found.diagnose().verdict == "ok"
    assert rand_indices(found.labels["bundle"].to_numpy(str), cohort[3].labels)[1] > (0.95 if model.bundles else 0.8)


def test_signatures_separate_bundles_with_different_ends(profiles, cohort):
    found = bf.SignatureMixture(bundles=8).fit(profiles, draws=50, budget=1)
    overlap = pd.crosstab(found.labels["bundle"].to_numpy(), np.char.replace(cohort[3].labels, "deep ", ""))
    assert overlap.max(axis=1).sum() > 0.97 * len(profiles)


def test_chains_in_equal_modes_that_they_cannot_leave_fail(profiles):
    # Three like bundles for two components: each pair of them is as good a pair to join.
    course = np.repeat(np.eye(3, 24, dtype=np.float32), 80, axis=0)
    found = bf.MultinomialMixture(bundles=2, kernels=["course"]).fit(
        replace(profiles, course=course), draws=50, budget=1
    )
    assert any("disagree" in reason for reason in found.diagnose().reasons)
    assert found.diagnose().verdict == "fail"


def test_strengths_are_recovered_from_subjects_drawn_from_the_model():
    rng, truth = np.random.default_rng(0), np.geomspace(100, 3000, 12)
    centres = rng.dirichlet(np.full(30, 2.0), len(truth))
    shares = [
        rng.multinomial(25, rng.dirichlet(strength * centre), 200) / 25
        for strength, centre in zip(truth, centres, strict=True)
        for _ in range(6)
    ]
    examples = Examples(np.concatenate(shares), np.empty(0), np.repeat(np.arange(12), 1200))
    median, low, high = learn_strengths(examples, np.tile(np.repeat(np.arange(6), 200), 12), 12)
    assert np.abs(np.log(median / truth)).mean() < 0.2
    assert ((low < truth) & (truth < high)).sum() >= 10


def test_ranking_equals_a_dense_sum_over_components():
    rng = np.random.default_rng(0)
    statistics, rows, bundle_of = (
        np.c_[np.ones(20), rng.normal(size=(20, 3))],
        rng.normal(size=(12, 4)),
        np.arange(12) % 6,
    )
    ranking = Classifier(rows, np.zeros(12), bundle_of).rank(statistics)
    dense = logsumexp((statistics @ rows.T).reshape(20, 2, 6), axis=1)
    np.testing.assert_array_equal(ranking.bundles, np.argsort(-dense, axis=1)[:, :4])
    np.testing.assert_allclose(ranking.scores[:, :4], -np.sort(-dense, axis=1)[:, :4], atol=1e-5)


def test_bundles_given_one_name_become_one(atlas, profiles, cohort):
    named = atlas.named({"arch": "arches", "deep arch": "arches"})
    found = bf.MultinomialMixture(atlas=named).optimise(profiles).labels["bundle"]
    assert len(named.bundles) == 5
    assert (found[np.char.endswith(cohort[3].labels, "arch")] == "arches").mean() > 0.97
    with pytest.raises(bf.InputError, match="no bundle arc"):
        atlas.named({"arc": "x"})


@pytest.mark.parametrize("blank", ["", None, np.nan, pd.NA])
def test_a_bundle_with_a_blank_new_name_keeps_its_own(atlas, blank):
    assert list(atlas.named({"fan": blank}).bundles["bundle"]) == list(atlas.bundles["bundle"])


def test_streamlines_with_blank_labels_are_left_out_of_an_atlas(cohort):
    scan = cohort[0]
    labels = pd.Series(scan.labels, dtype="string").mask(scan.labels == "fan")
    with pytest.warns(UserWarning, match="without a bundle"):
        built = bf.Atlas.build(scan.tracts, scan.parcellation, labels, draws=50, budget=1)
    assert set(built.bundles["bundle"]) == set(scan.labels) - {"fan"}


def test_an_atlas_with_fewer_bundles_than_were_asked_for_says_so(cohort):
    with pytest.warns(UserWarning, match="of the 20 bundles got streamlines"):
        bf.Atlas.build(cohort[0].tracts, cohort[0].parcellation, bundles=20, draws=50, budget=1)


def test_matched_bundles_are_nearer_within_a_subject_than_between():
    scans = labelled_cohort(np.random.default_rng(2), subjects=2, scans=2, streamlines=100)
    atlases = [bf.Atlas.build(scan.tracts, scan.parcellation, scan.labels, **QUICK) for scan in scans]
    matches = {pair: atlases[pair[0]].match(atlases[pair[1]]) for pair in [(0, 1), (2, 3), (0, 2), (1, 3)]}
    # The two arches join the same regions, so their signatures are alike.
    pairs = pd.concat(matches.values())
    assert (pairs["first"].str.removeprefix("deep ") == pairs["second"].str.removeprefix("deep ")).all()
    means = [table["kl"].mean() for table in matches.values()]
    assert max(means[:2]) < min(means[2:])


def test_a_saved_atlas_and_fit_give_the_same_answers(atlas, fit, profiles, tmp_path):
    atlas.save(tmp_path / "atlas.nc")
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bf.load_atlas(tmp_path).bundles, atlas.bundles)
    loaded = bf.load_posterior(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.predict(profiles), fit.labels)
    assert loaded.diagnose().max_r_hat == fit.diagnose().max_r_hat


def test_files_of_version_1_still_work(profiles, cohort):
    found = bf.MultinomialMixture(atlas=bf.load_atlas(STORED / "atlas_v1.nc")).optimise(profiles)
    assert (found.labels["bundle"] == cohort[3].labels).mean() > 0.8
    for name in ("multinomial_v1.nc", "signature_v1.nc"):
        assert bf.load_posterior(STORED / name).predict(profiles)["bundle"].nunique() >= 2


def test_the_features_mean_what_they_did_in_version_1(profiles):
    """A stored atlas opens whatever they mean, and would then label wrongly."""
    stored, some = bf.load_posterior(STORED / "segmented_v1.nc"), profiles.select(slice(None, None, 6))
    model = bf.MultinomialMixture(atlas=bf.load_atlas(STORED / "atlas_v1.nc"))
    features = [fit.groups["observed_data"]["features"].values for fit in (stored, model.fit(some, **QUICK))]
    np.testing.assert_allclose(*(np.sort(each, axis=0) for each in features), atol=0.02)
    pd.testing.assert_frame_equal(stored.predict(some), stored.labels, atol=0.01)


@pytest.mark.filterwarnings("ignore::bayesfiber.core.notes.InputWarning")
@pytest.mark.slow
def test_half_of_hcp1065_labels_the_other_half_and_a_real_subject(dataset):
    dataset("hcp1065")
    training, test = template().split(0)
    model = bf.MultinomialMixture(atlas=training.atlas())
    false = spurious(test.tracts, test.labels, 500, np.random.default_rng(0))
    both = bf.connectivity_profiles(bf.Tractogram.from_streamlines([*test.tracts, *false]), test.parcellation)
    real = scores(model.optimise(both.select(slice(len(test.labels)))).labels.dropna(), test.labels)
    assert real["right"] >= 0.95
    assert real["calibration error"] <= 0.03
    assert (model.optimise(both).labels["bundle"][-500:] == "unassigned").mean() >= 0.8

    folder = dataset("tractor_subject")
    tracts = bf.load_tractogram(folder / "streamlines" / "random.tck")
    regions = bf.load_parcellation(folder / "diffusion" / "parcellation.nii.gz")
    found = model.optimise(bf.connectivity_profiles(tracts, regions)).labels["bundle"]
    left, right = found.str.contains("L$|L_").to_numpy(), found.str.contains("R$|R_").to_numpy()
    across = np.array([line[:, 0].mean() for line in tracts]) - regions_midline(regions)
    assert min(left.sum(), right.sum()) > 10
    assert np.mean(across[left] < 0) > 0.9
    assert np.mean(across[right] > 0) > 0.9


def regions_midline(parcellation):
    affine = parcellation.grid.affine
    return np.argwhere(parcellation.regions >= 0).mean(axis=0) @ affine[0, :3] + affine[0, 3]
