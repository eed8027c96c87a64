"""Update the concentration of a symmetric Dirichlet whose weights are integrated out."""

import math

import numpy as np
from numpy.random import Generator

from bayesfiber.core.kernel import lean_kernel
from bayesfiber.posterior.random_choices import accepts


@lean_kernel
def draw_concentration(present: float, counts: np.ndarray, gamma: np.ndarray, rng: Generator) -> float:
    """Random-walk steps on its logarithm. Each row of ``counts`` has weights of its own; ``gamma`` is the prior."""
    occupied = 0
    for row in counts:
        for count in row:
            occupied += count > 0
    step = 2.4 / math.sqrt(gamma[0] + occupied)
    density = _log_density(present, counts, gamma)
    for _ in range(3):
        proposed = present * math.exp(step * rng.standard_normal())
        rival = _log_density(proposed, counts, gamma)
        if accepts(rival - density, rng):
            present, density = proposed, rival
    return present


@lean_kernel
def _log_density(concentration: float, counts: np.ndarray, gamma: np.ndarray) -> float:
    share = concentration / counts.shape[1]
    total, of_share = gamma[0] * math.log(concentration) - gamma[1] * concentration, math.lgamma(share)
    for row in counts:
        items = 0
        for count in row:
            if count > 0:
                total += math.lgamma(count + share) - of_share
                items += count
        if items > 0:
            total += math.lgamma(concentration) - math.lgamma(concentration + items)
    return total
