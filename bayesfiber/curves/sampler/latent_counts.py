"""Update the Gaussian values that counts are rounded from."""

import math

import numpy as np
from numpy.random import Generator

from bayesfiber.core.kernel import inner_kernel
from bayesfiber.curves.sampler.atoms import Family, log_predictive, update
from bayesfiber.posterior.random_choices import accepts


@inner_kernel
def redraw_latent(
    family: Family, atom: np.ndarray, latent: np.ndarray, bounds: np.ndarray, work: np.ndarray, rng: Generator
) -> None:
    """A Metropolis step within ``bounds`` for one latent value (1,) of an atom."""
    update(family, atom, latent, -1, work)
    present, ratio = latent[0], -log_predictive(family, atom, latent)
    if np.isfinite(bounds[0]):
        latent[0] = bounds[0] + rng.random() * (bounds[1] - bounds[0])
    else:
        # A count of zero has no lower bound, so its depth below the upper one is scaled.
        stretch = 1.5 * rng.standard_normal()
        latent[0] = bounds[1] - (bounds[1] - present) * math.exp(stretch)
        ratio += stretch
    if not accepts(ratio + log_predictive(family, atom, latent), rng):
        latent[0] = present
    update(family, atom, latent, 1, work)
