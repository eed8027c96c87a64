"""Refit the weights of the rule that fuses fibers into bundles, by an evolution strategy from the present ones.

It prints them, with the mean adjusted Rand index before and after on sets that it did not see.
"""

import argparse

import numpy as np
from numpy.random import Generator

from bayesfiber.core.geometry import resample
from bayesfiber.curves.fitting.fusion import POWERS, THRESHOLD, Neighbourhood, Powers, find_neighbourhood, fuse
from bayesfiber.posterior.partition import rand_indices
from benchmarks.clustering import labelled_sets

Case = tuple[Neighbourhood, np.ndarray]
TRIALS, KEPT, STEP = 18, 6, 0.05


def cases(rng: Generator) -> list[Case]:
    """Each labelled set at two sizes, since the rule must serve few fibers as well as many."""
    found = []
    for _, tracts, truth in labelled_sets(rng):
        for size in (800, 120):
            rows = rng.permutation(len(truth))[:size]
            found.append((find_neighbourhood(resample(tracts, 16)[rows]), truth[rows]))
    return found


def mean_index(weights: np.ndarray, sets: list[Case], seed: int) -> float:
    rng, powers = np.random.default_rng(seed), Powers(*weights.tolist())
    return np.mean(
        [rand_indices(truth, fuse(np.zeros(len(truth)), near, THRESHOLD, rng, powers))[1] for near, truth in sets]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--generations", type=int, default=15)
    rng, weights = np.random.default_rng(1), np.array(POWERS)
    training, unseen = cases(rng) + cases(rng), cases(rng)
    for generation in range(parser.parse_args().generations):
        steps = rng.normal(0, STEP, (TRIALS // 2, len(weights)))
        trials = sorted(weights + np.vstack([steps, -steps]), key=lambda one: -mean_index(one, training, generation))
        weights = np.mean(trials[:KEPT], axis=0)
    before, after = (
        np.mean([mean_index(one, unseen, seed) for seed in range(3)]) for one in (np.array(POWERS), weights)
    )
    print(Powers(*weights.round(2).tolist()), f"on unseen sets: {before:.3f} before, {after:.3f} after", sep="\n")


if __name__ == "__main__":
    main()
