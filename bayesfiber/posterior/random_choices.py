"""Random choices that the compiled samplers share."""

import math

import numpy as np
from numpy.random import Generator

from bayesfiber.core.kernel import lean_inline_kernel, lean_kernel

# A sparse Dirichlet draws weights below the smallest float; at zero its density would be infinite.
SMALLEST_WEIGHT = 1e-300
# A term this far below the largest is lost in the rounding of their sum.
_NEGLIGIBLE = -37.0


@lean_inline_kernel
def draw_index(count: int, rng: Generator) -> int:
    """Uniform on 0 to ``count - 1``."""
    return int(rng.random() * count)


@lean_inline_kernel
def accepts(log_ratio: float, rng: Generator) -> bool:
    """The Metropolis–Hastings decision."""
    return math.log(rng.random()) < log_ratio


@lean_kernel
def shuffle(items: np.ndarray, rng: Generator) -> None:
    """Permute in place."""
    for last in range(len(items) - 1, 0, -1):
        other = draw_index(last + 1, rng)
        items[last], items[other] = items[other], items[last]


@lean_inline_kernel
def accumulate(log_weights: np.ndarray) -> float:
    """Overwrite log weights with running sums of weights relative to the largest; gives the largest's log."""
    largest = -np.inf
    for position in range(len(log_weights)):
        largest = max(largest, log_weights[position])
    total = 0.0
    for position in range(len(log_weights)):
        gap = log_weights[position] - largest
        if gap > _NEGLIGIBLE:
            total += math.exp(gap)
        log_weights[position] = total
    return largest


@lean_inline_kernel
def draw_accumulated(sums: np.ndarray, rng: Generator) -> int:
    """A position, by the running sums of its weights."""
    target = rng.random() * sums[-1]
    position = 0
    while sums[position] <= target and position < len(sums) - 1:
        position += 1
    return position


@lean_kernel
def draw_dirichlet(concentration: np.ndarray, out: np.ndarray, rng: Generator) -> None:
    """Fill ``out`` with positive weights. It works in logs, so tiny concentrations are safe; the two may be one."""
    largest = -np.inf
    for position in range(len(out)):
        shape = concentration[position]
        out[position] = math.log(rng.standard_gamma(shape + 1.0)) + math.log(1.0 - rng.random()) / shape
        largest = max(largest, out[position])
    total = 0.0
    for position in range(len(out)):
        out[position] = math.exp(out[position] - largest)
        total += out[position]
    for position in range(len(out)):
        out[position] = max(out[position] / total, SMALLEST_WEIGHT)
