"""How often each move of scans is proposed, learned from how such moves have fared.

Nearly all such moves are hopeless and all are costly, so a chain gives its time to the few that come near to being
accepted. The rates never depend on the present state, and they change ever more rarely, so the chain keeps its target
(Chimisov, Łatuszyński and Roberts 2018).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bayesfiber.core.kernel import inner_inline_kernel, inner_kernel
from bayesfiber.curves.sampler.by_reference import by_reference

# Each kind of move: whether other scans follow the one that leaves, and how much it is annealed.
KINDS = ((False, 0.0), (False, 4.0), (False, 16.0), (True, 4.0), (True, 16.0))
KINDS_WITH_SHARED_ATOMS = ((False, 0.0), (True, 0.0))

# A move that misses by this many nats counts for 1/e of an accepted one.
NEAR_MISS = 3.0
HOPELESS = math.exp(-50 / NEAR_MISS)
# The time that an untried move and a sure one get, and the most that all get, where regrouping their fibers takes 1.
UNTRIED_TIME, PROMISING_TIME, MOST_TIME = 0.3, 4.0, 1.0
FIRST_LESSON = 10
# A sweep, until the cost of a move is known. Among many scans one split can cost as much as all the rest of a sweep.
FIRST_PROPOSALS = 100


@by_reference
class Guide(NamedTuple):
    """Tables (kinds, scans, partners). A scan that is its own partner goes to an empty cluster."""

    followed: np.ndarray  # (kinds,) bool
    effort: np.ndarray  # (kinds,)
    hope: np.ndarray  # the chance of each partner before any has been tried
    rate: np.ndarray  # proposals a sweep, up to a factor
    running_rate: np.ndarray  # flat, summed
    tried: np.ndarray
    promise: np.ndarray
    ledger: np.ndarray  # at the positions below


PROPOSALS, SPENT, PLANNED = range(3)
"""Proposals a sweep; and since the last lesson, the time spent and the proposals made."""


def make_guide(separation: np.ndarray, shared: bool) -> Guide:
    """Near scans are the likely partners at first, but any may be."""
    followed, effort = map(np.array, zip(*(KINDS_WITH_SHARED_ATOMS if shared else KINDS), strict=True))
    alone = np.eye(len(separation))
    ranks = np.argsort(np.argsort(separation - alone, axis=1, kind="stable"), axis=1)
    near = np.where(ranks > 0, 1 / np.maximum(ranks, 1) ** 1.5, 0)
    hope = near / np.maximum(near.sum(axis=1, keepdims=True), 1) + np.multiply.outer(~followed, alone)
    rate, tried, promise = np.zeros((3, *hope.shape))
    guide = Guide(followed, effort, hope, rate, np.zeros(hope.size), tried, promise, np.zeros(3))
    learn(guide, 0)
    return guide


def sweeps_to_lesson(done: int) -> int:
    """The gaps grow, to a tenth of the sweeps so far."""
    lesson = FIRST_LESSON
    while lesson <= done:
        lesson += max(FIRST_LESSON, lesson // 10)
    return lesson - done


def learn(guide: Guide, fibers: int) -> None:
    """Set the rates from the record, and let the record fade, since the start of a chain misleads."""
    doubt = 1 / (1 + guide.tried)
    time = UNTRIED_TIME * guide.hope * doubt**2 + PROMISING_TIME * guide.promise * doubt
    guide.rate[:] = time / relative_cost(guide.effort)[:, None, None]
    guide.running_rate[:] = guide.rate.cumsum()
    spent, planned = guide.ledger[[SPENT, PLANNED]]
    affordable = MOST_TIME * fibers * planned / spent if spent else FIRST_PROPOSALS
    guide.ledger[:] = min(guide.running_rate[-1], affordable, 10 * guide.rate.shape[1]), spent / 2, planned / 2
    guide.tried[:] *= 0.9
    guide.promise[:] *= 0.9


@inner_inline_kernel
def relative_cost(effort: np.ndarray) -> np.ndarray:
    """Of moving a fiber, where regrouping it costs 1."""
    return 1 + 2 * effort


@inner_kernel
def draw_move(guide: Guide, rng: Generator) -> tuple[int, int, int]:
    """A kind, a scan and its partner."""
    sums, scans = guide.running_rate, guide.rate.shape[1]
    target, low, high = rng.random() * sums[-1], 0, len(sums) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if sums[middle] <= target else (low, middle)
    guide.ledger[PLANNED] += 1
    return low // (scans * scans), low // scans % scans, low % scans


@inner_kernel
def draw_partner(guide: Guide, kind: int, scan: int, rng: Generator) -> int:
    """For one kind of move of one scan."""
    total, chosen = 0.0, scan
    for partner, rate in enumerate(guide.rate[kind, scan]):
        total += rate
        if rng.random() * total < rate:
            chosen = partner
    return chosen


@inner_inline_kernel
def nearness(log_ratio: float) -> float:
    """From 0 for a hopeless move to 1 for one that gains."""
    return math.exp(min(log_ratio, 0.0) / NEAR_MISS)


@inner_inline_kernel
def remember(guide: Guide, kind: int, scan: int, partner: int, tries: float, promise: float) -> None:
    """Add to one move's record."""
    guide.tried[kind, scan, partner] += tries
    guide.promise[kind, scan, partner] += promise
