"""Small Gaussian systems, solved in place: a call to LAPACK would cost more than their arithmetic.

A system is a lower triangle: a precision matrix, with the linear term as its last row.
"""

import math

import numpy as np
from numpy.random import Generator

from bayesfiber.core.kernel import kernel


@kernel
def eliminate(system: np.ndarray, start: int, stop: int) -> None:
    """Integrate out the unknowns from ``start`` to ``stop`` in turn."""
    for pivot in range(start, stop):
        for row in range(pivot + 1, len(system)):
            ratio = system[row, pivot] / system[pivot, pivot]
            for column in range(pivot + 1, row + 1):
                system[row, column] -= ratio * system[column, pivot]


@kernel
def draw_solution(system: np.ndarray, out: np.ndarray, rng: Generator) -> None:
    """Draw the unknowns of a system that is wholly eliminated."""
    size = len(out)
    for unknown in range(size - 1, -1, -1):
        linear = system[size, unknown]
        for later in range(unknown + 1, size):
            linear -= system[later, unknown] * out[later]
        precision = system[unknown, unknown]
        out[unknown] = linear / precision + rng.standard_normal() / math.sqrt(precision)
