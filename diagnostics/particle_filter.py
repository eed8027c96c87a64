"""The posterior over partitions of a few scans, by another road than the sampler's.

A particle filter (Fearnhead 2004) estimates the evidence of each subset of scans, at a few values of the concentration.
The partitions are then enumerated. It keeps sums and sums of squares, and shares no code with the sampler.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache

import numba
import numpy as np
from scipy import stats
from scipy.special import gammaln, logsumexp

from bayesfiber.core.parallel import map_threads
from bayesfiber.curves.fitting.nested_problem import NestedProblem

GRID = np.exp(np.linspace(-5, 3, 60))
MOST_ATOMS = 12
# A partition this many nats behind the best, by a rough filter, is not worth a fine one.
SCREEN = 25


@numba.njit(cache=True, nogil=True)
def _log_atom(sums: np.ndarray, point: np.ndarray, add: float, weight: float, dof: float, scatter: float) -> float:
    """The data's part of an atom's evidence, with ``add`` copies of a point. Both blocks have three features."""
    size, total = sums[0] + add, 0.0
    for block in range(2):
        at, x, y, z = 1 + 9 * block, point[3 * block], point[3 * block + 1], point[3 * block + 2]
        u, v, w, k = sums[at] + add * x, sums[at + 1] + add * y, sums[at + 2] + add * z, weight + size
        a = scatter + sums[at + 3] + add * x * x - u * u / k
        b = scatter + sums[at + 4] + add * y * y - v * v / k
        c = scatter + sums[at + 5] + add * z * z - w * w / k
        d, e = sums[at + 6] + add * x * y - u * v / k, sums[at + 7] + add * x * z - u * w / k
        f = sums[at + 8] + add * y * z - v * w / k
        total += math.log(a * b * c + 2 * d * e * f - a * f * f - b * e * e - c * d * d)
    return -(dof + size) / 2 * total


@numba.njit(cache=True, nogil=True)
def _filter(
    points: np.ndarray,
    constant: np.ndarray,
    prior: tuple[float, float, float],
    share: float,
    slots: int,
    count: int,
    seed: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Each final particle's log weight and atom sizes, with the Dirichlet's normaliser left out."""
    np.random.seed(seed)  # noqa: NPY002
    sums, spare = np.zeros((count, MOST_ATOMS, 20)), np.zeros((count, MOST_ATOMS, 20))
    used, logs, alive = np.zeros(count, np.int64), np.zeros(count), 1
    empty = _log_atom(sums[0, 0], points[0], 0.0, *prior)
    for point in points:
        children = np.full((alive, MOST_ATOMS), -np.inf)
        for parent in range(alive):
            for atom in range(min(used[parent] + 1, MOST_ATOMS)):
                row = sums[parent, atom]
                size = int(row[0])
                pull = size + share if size else share * (slots - used[parent])
                gain = _log_atom(row, point, 1.0, *prior) - (row[19] if size else empty)
                children[parent, atom] = logs[parent] + math.log(pull) + gain + constant[size + 1] - constant[size]
        top = children.max()
        mass = np.exp(children.ravel() - top)
        # Children above the cut are kept as they are; the rest are resampled to it.
        cut = mass.sum() / count
        for _ in range(8):
            cut = max(mass[mass < cut].sum() / max(count - (mass >= cut).sum(), 1), 1e-300)
        position, parents, alive = np.random.random(), used.copy(), 0  # noqa: NPY002
        for child in range(len(mass)):
            position += min(mass[child] / cut, 1.0)
            if position >= 1 and alive < count:
                position -= 1
                parent, atom = divmod(child, MOST_ATOMS)
                used[alive] = max(parents[parent], atom + 1)
                for kept in range(min(used[alive] + 1, MOST_ATOMS)):
                    for column in range(20):
                        spare[alive, kept, column] = sums[parent, kept, column] if kept < parents[parent] else 0.0
                row = spare[alive, atom]
                row[19] = _log_atom(row, point, 1.0, *prior)
                row[0] += 1
                for block in range(2):
                    x, y, z = point[3 * block], point[3 * block + 1], point[3 * block + 2]
                    for column, value in enumerate((x, y, z, x * x, y * y, z * z, x * y, x * z, y * z)):
                        row[1 + 9 * block + column] += value
                logs[alive] = top + math.log(max(mass[child], cut))
                alive += 1
        sums, spare = spare, sums
    return logs[:alive], sums[:alive, :, 0] * (np.arange(MOST_ATOMS) < used[:alive].reshape(-1, 1))


def log_evidence(problem: NestedProblem, scans: Sequence[int], particles: int, seed: int) -> np.ndarray:
    """Of the scans' fibers in one cluster, at each concentration of the grid."""
    prior, slots, share = problem.prior, problem.slots, 0.5 / problem.slots
    points = np.random.default_rng(seed).permutation(np.concatenate([problem.scans[scan] for scan in scans]))
    dof, size = prior.dof([3]), np.arange(len(points) + 2)
    constant = 2 * sum(gammaln((dof + size - rank) / 2) for rank in range(3))
    constant -= 3 * (np.log(prior.mean_weight + size) + size * np.log(np.pi))
    logs, sizes = _filter(points, constant, (prior.mean_weight, dof, prior.scatter), share, slots, particles, seed)
    shares = np.append(GRID / slots, share)[:, None, None]
    terms = (gammaln(sizes + shares) - gammaln(shares)).sum(axis=2)
    return logsumexp(logs + terms[:-1] - terms[-1], axis=1) + gammaln(GRID) - gammaln(GRID + len(points))


def enumerated_coclustering(problem: NestedProblem, particles: int, repeats: int, seed: int = 0) -> np.ndarray:
    """The probability that each two scans share a cluster, under Gamma(3, 3) concentrations."""
    scans, log_prior = len(problem.scans), np.log(stats.gamma(3, scale=1 / 3).pdf(GRID) * GRID)
    every = list(_partitions(tuple(range(scans))))

    @cache
    def log_partition(sizes: tuple[int, ...]) -> float:
        share = GRID / problem.clusters
        terms = sum(gammaln(size + share) - gammaln(share) for size in sizes) + gammaln(GRID) - gammaln(GRID + scans)
        return logsumexp(log_prior + terms) + np.log(problem.clusters - np.arange(len(sizes))).sum()

    def scores(partitions: list[list[tuple[int, ...]]], count: int, runs: int) -> np.ndarray:
        def estimate(block: tuple[int, ...]) -> np.ndarray:
            return logsumexp(
                [log_evidence(problem, block, count, seed * runs + run) for run in range(runs)], axis=0, b=1 / runs
            )

        blocks = sorted({block for partition in partitions for block in partition})
        found = dict(zip(blocks, map_threads(estimate, blocks, None), strict=True))
        fibers = logsumexp([log_prior + sum(found[block] for block in partition) for partition in partitions], axis=1)
        return fibers + [log_partition(tuple(sorted(map(len, partition)))) for partition in partitions]

    rough = scores(every, max(particles // 100, 10), 1)
    likely = [partition for partition, score in zip(every, rough, strict=True) if score > rough.max() - SCREEN]
    fine, together = scores(likely, particles, repeats), np.zeros((scans, scans))
    for partition, chance in zip(likely, np.exp(fine - logsumexp(fine)), strict=True):
        for block in partition:
            together[np.ix_(block, block)] += chance
    return together


def _partitions(items: tuple[int, ...]) -> Iterator[list[tuple[int, ...]]]:
    if not items:
        yield []
        return
    for rest in _partitions(items[1:]):
        yield [items[:1], *rest]
        for at in range(len(rest)):
            yield [*rest[:at], items[:1] + rest[at], *rest[at + 1 :]]
