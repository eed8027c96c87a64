"""Stored files open whole. The values of format 1 are those that the program which wrote it gave."""

from pathlib import Path

import numpy as np
import pytest

import bayesfiber as bf

pytestmark = pytest.mark.filterwarnings("ignore::bayesfiber.core.notes.InputWarning")
STORED = Path(__file__).parents[1] / "stored"


def concentration(fit):
    return float(fit.groups["posterior"]["concentration"].mean())


@pytest.mark.parametrize(
    ("version", "sizes", "shares", "alpha"), [(1, [12], [1], 1.113219), (2, [10, 6], [0.591941, 0.408059], 1.417449)]
)
def test_a_fiber_mixture(version, sizes, shares, alpha):
    fit = bf.load_posterior(STORED / f"fiber_v{version}.nc")
    assert fit.clusters["streamlines"].tolist() == sizes
    assert [*fit.clusters["share"], concentration(fit)] == pytest.approx([*shares, alpha], abs=1e-5)
    assert set(fit.predict(fit.draw_fibers(50))["cluster"]) == set(range(len(sizes)))
    assert fit.page().answer == fit.answer


@pytest.mark.parametrize(
    ("version", "clusters", "together", "alpha"),
    [(1, [0] * 3, 1, 0.872600), (2, [0, 0, 0, 1, 1, 1], 0.494444, 0.787532)],
)
def test_a_nested_mixture(version, clusters, together, alpha):
    fit = bf.load_posterior(STORED / f"nested_v{version}.nc")
    assert fit.labels["cluster"].tolist() == clusters
    assert [fit.coclustering.to_numpy().mean(), concentration(fit)] == pytest.approx([together, alpha], abs=1e-5)
    assert np.isfinite(fit.distances.to_numpy()).all()
    assert fit.predict({"new": fit.draw_fibers(10)})["probability"][0] > 0.3


@pytest.mark.parametrize(("version", "mass"), [(1, [0.318394, 0.020536]), (2, [0.180131, 0.029115])])
def test_a_count_mixture_keeps_its_own_cut_points(version, mass):
    fit = bf.load_posterior(STORED / f"count_v{version}.nc")
    assert fit.labels["cluster"].tolist() == [0, 0, 1, 1]
    assert fit.pmf([0, 3])["probability"].tolist() == pytest.approx(mass, abs=1e-5)


def test_a_population_model():
    fit = bf.load_posterior(STORED / "population_v2.nc")
    assert fit.effects.set_index("term").loc["group"].tolist() == pytest.approx([0.057, 2.644, 1.704, 3.114], abs=0.02)
    assert fit.mix()["change"].tolist() == pytest.approx([-0.044076, 0.143944, -0.099869], abs=1e-5)
    assert fit.measures["length_mm"].mean() == pytest.approx(97.85006)


def test_a_shape_space():
    space = bf.ShapeSpace.load(STORED / "space_v1.nc")
    assert space.coefficients == 3
    found = [*space.errors.loc[3], np.abs(space.mean).mean(), np.abs(space.basis[0]).mean()]
    assert found == pytest.approx([0.011610, 0.999998, 10.093116, 0.442603], abs=1e-5)
