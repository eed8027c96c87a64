import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from bayesfiber.posterior.convergence import r_hat_and_ess
from bayesfiber.posterior.generations import import_arviz


@pytest.mark.parametrize("length", [51, 400])
def test_r_hat_and_ess_equal_those_of_arviz(length):
    rng = np.random.default_rng(length)
    noise = rng.standard_normal((4, length, 5))
    noise[:, :, 1] = noise[:, :, 1].cumsum(axis=1)
    noise[:, :, 2] = rng.poisson(3, (4, length))
    noise[0, :, 3] *= 4
    noise[:, 1:, 4] -= 0.7 * noise[:, :-1, 4]
    dataset, arviz = xr.Dataset({"x": (("chain", "draw", "quantity"), noise)}), import_arviz()
    r_hat, ess = r_hat_and_ess(noise)
    assert_allclose(r_hat, arviz.rhat(dataset)["x"], rtol=2e-3)
    assert_allclose(ess, arviz.ess(dataset, method="bulk")["x"], rtol=0.02)
