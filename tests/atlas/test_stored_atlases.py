"""A small file of each stored format gives the values that it held when it was written."""

from pathlib import Path

import numpy as np
import pytest

import bayesfiber as bf
from bayesfiber.atlas.standard.atlas import load_standard_atlas

STORED = Path(__file__).parents[1] / "stored"


def test_a_built_atlas_of_version_1():
    components = bf.load_atlas(STORED / "atlas_v1.nc").components
    assert components.bundles == ("arch", "bridge", "deep arch", "fan", "hook", "stem")
    assert (components.kernels.total, components.tolerance, *set(components.strength)) == (20, 0.37, 5000)
    np.testing.assert_allclose(components.form[0, :3], [0.2588918, 0.938814, 0.9776791], rtol=1e-5)
    assert components.profile[0].max() == pytest.approx(0.211575)


def test_a_standard_atlas_of_version_1():
    atlas = load_standard_atlas(STORED / "standard_atlas_v1.nc")
    components = atlas.adapter.components
    assert (len(components), components.bundle[3], atlas.typical[0, 0]) == (22, 70, 167)
    np.testing.assert_allclose(components.mean[3, 0], [30.44, -40.06, 21.44])
    assert np.trace(components.scatter[3]) == pytest.approx(22.5439)
    assert atlas.adapter.variation.shift_mm == pytest.approx(1.696082)
    np.testing.assert_allclose(atlas.gray.mean[0], [30.89759, 36.15124, 38.02093], rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "sizes", "variable", "first", "probability"),
    [
        ("multinomial", [18, 12, 6, 0], "share", 0.4678653, 1),
        ("signature", [19, 10, 7, 0], "share", 0.5445338, 1),
        ("segmented", [7, 7, 7, 6, 7, 6, 0], "weight", 0.1346513, 0.975159),
    ],
)
def test_a_posterior_of_version_1(name, sizes, variable, first, probability):
    fit = bf.load_posterior(STORED / f"{name}_v1.nc")
    assert fit.bundles["streamlines"].tolist() == sizes
    assert fit.groups["posterior"][variable].values.ravel()[0] == pytest.approx(first)
    assert fit.labels["probability"].mean() == pytest.approx(probability)


def test_a_posterior_of_the_standard_atlas():
    fit = bf.load_posterior(STORED / "standard_v2.nc")
    found = fit.major.query("status == 'found'").set_index("name")["streamlines"].to_dict()
    assert found == {"Right corticospinal tract": 16, "Left arcuate": 17, "Forceps major": 17}
    assert len(fit.members) == 53
    np.testing.assert_allclose(fit.to_atlas[:3, 3], [-4.309231, -17.350133, 25.632298], rtol=1e-6)
    assert float(fit.groups["posterior"]["weight"][..., 0].mean()) == pytest.approx(0.1609968)
