"""Which fibers are one bundle, and how sure that is."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import bayesfiber as bf
from bayesfiber.core.geometry import resample
from bayesfiber.curves.fitting.fusion import THRESHOLD, find_neighbourhood, fuse
from bayesfiber.posterior.partition import coclustering
from bayesfiber.simulate.fibers import simulate_bundles

pytestmark = pytest.mark.filterwarnings("ignore::bayesfiber.core.notes.InputWarning")
SHORT = {"chains": 2, "draws": 60, "budget": 1}


def clustered(tracts, **options):
    return bf.FiberMixture(**options).fit(bf.ShapeSpace.learn(tracts).transform(tracts), **SHORT)


def together(curves, draws=300):
    near, rng = find_neighbourhood(curves), np.random.default_rng(0)
    return coclustering(np.array([fuse(np.zeros(len(curves), int), near, THRESHOLD, rng) for _ in range(draws)]))


@pytest.mark.parametrize("gaussians", ["one", "halves"])
def test_bundles_come_out_whole_however_the_gaussians_lie(gaussians):
    rng = np.random.default_rng(0)
    tracts, bundle = simulate_bundles([120, 120], rng)
    curves = resample(tracts, 16)
    tiles = (curves[:, :, 1].mean(axis=1) > 0) * (gaussians == "halves")
    curves[::2] = curves[::2, ::-1].copy()
    assert adjusted_rand_score(bundle, fuse(tiles, find_neighbourhood(curves), THRESHOLD, rng)) == 1


def test_neither_a_distant_bundle_nor_the_brains_size_changes_how_others_are_divided():
    curves = resample(simulate_bundles([40, 40], np.random.default_rng(0), gap_mm=12.8)[0], 16)
    distant = resample(bf.sample_bundles("sub_1", "CST_R"), 16) + 200
    alone = together(curves)[:40, 40:].mean()
    assert 0.1 < alone < 0.9, "The division must be in doubt, or no change could show."
    assert together(np.concatenate([curves, distant]))[:40, 40:80].mean() == pytest.approx(alone, abs=0.1)
    assert together(curves * 0.08)[:40, 40:].mean() == pytest.approx(alone, abs=0.1)


@pytest.mark.parametrize("name", ["two", "three"])
def test_two_real_neighbours_are_parted_with_or_without_a_distant_bundle(case, name):
    tracts = bf.load_tractogram(case("distant-bundle") / f"{name}.tck")
    assert adjusted_rand_score(np.arange(len(tracts)) // 60, clustered(tracts).labels["cluster"]) > 0.9


def test_nine_fibers_from_three_bundles_are_three_bundles():
    chosen = [bf.sample_bundles("sub_1")[at] for at in (0, 10, 20, 50, 60, 70, 100, 110, 120)]
    labels = clustered(bf.Tractogram.from_streamlines(chosen)).labels
    assert adjusted_rand_score(np.repeat(range(3), 3), labels["cluster"]) == 1


def test_a_lone_stray_is_an_outlier_and_no_bundle():
    fit = clustered(bf.Tractogram.from_streamlines([*bf.sample_bundles("sub_1", "AF_L"), bf.sample_bundles()[60]]))
    assert len(fit.clusters) == fit.cluster_count.idxmax() == 1
    assert 50 in fit.outliers["streamline"].values
    assert fit.labels["probability"][50] < 0.05


def test_the_seed_chooses_the_subset_unless_it_is_fixed():
    tracts = simulate_bundles([60, 40], np.random.default_rng(0))[0]
    features = bf.ShapeSpace.learn(tracts).transform(tracts)

    def subset(seed, **options):
        fit = bf.FiberMixture(max_fibers=30, **options).fit(features, seed=seed, chains=1, draws=10)
        return set(fit.groups["observed_data"]["fiber"].values)

    assert len(subset(1)) == 30
    assert subset(1) == subset(2, subset=1) != subset(2)


def test_sensitivity_shows_a_division_that_hangs_on_the_threshold():
    firm, loose = (
        clustered(simulate_bundles([40, 40], np.random.default_rng(0), gap_mm=gap)[0]).sensitivity()
        for gap in (40, 12.8)
    )
    assert (firm["adjusted_rand"] == 1).all()
    assert (
        loose.set_index("change").at["fusion × 0.5", "clusters"]
        < loose.set_index("change").at["fusion × 2", "clusters"]
    )
