"""Whether ``compare`` finds a real person again, with each scan in a random pose."""

import argparse
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.random import Generator
from sklearn.metrics import adjusted_rand_score

import bayesfiber as bf
from bayesfiber.curves.distances import scan_distances
from benchmarks.people import large_clusters, random_pose, real_clusters
from benchmarks.tracked_bundles import tracked_bundles

Tracts = Mapping[str, bf.Tractogram]


def posed(scans: Tracts, rng: Generator) -> dict[str, bf.Tractogram]:
    return {name: scan.transformed(random_pose(rng)) for name, scan in scans.items()}


def dealt(people: Tracts, sizes: list[int], rng: Generator) -> dict[str, bf.Tractogram]:
    """Each person's fibers dealt into scans named ``person_visit``; the last may get fewer than its size."""
    return {
        f"{person}_{visit}": tracts.select(part)
        for person, tracts in people.items()
        for visit, part in enumerate(np.split(rng.permutation(len(tracts)), np.cumsum(sizes))[:-1])
    }


def person_of(names: Tracts) -> np.ndarray:
    return np.array([name.split("_")[0] for name in names])


def nearest_is_same(tracts: Tracts) -> list[bool]:
    """For each scan whose person has another."""
    person = person_of(tracts)
    distances = scan_distances(list(bf.Scans.from_tractograms(tracts).curves.values()), "rigid")
    nearest = (distances + np.diag(np.full(len(person), np.inf))).argmin(axis=1)
    return list((person[nearest] == person)[(person[:, None] == person).sum(axis=1) > 1])


def partition(tracts: Tracts) -> tuple[np.ndarray, str]:
    fit = bf.NestedMixture().fit(bf.Scans.from_tractograms(tracts))
    return fit.labels["cluster"].to_numpy(), fit.diagnose().verdict


def nearest(rng: Generator) -> None:
    hits = {}
    for name, people in real_clusters().items():
        enough = {person: one for person, one in people.items() if len(one) >= 60}
        hits[name] = nearest_is_same(posed(dealt(enough, [30, 150], rng), rng))
    print({name: f"{sum(one)}/{len(one)}" for name, one in hits.items()})
    every = np.concatenate(list(hits.values()))
    print(f"hcp10_clusters: the nearest is the same person's for {every.mean():.1%} of {len(every)} scans")


def partitions(rng: Generator) -> None:
    """Three people with three scans each, as in Zhang et al. 2019: as they lie, and in random poses."""
    rows = []
    for name in large_clusters()[::2]:
        people = {person: one for person, one in real_clusters()[name].items() if len(one) >= 150}
        tracts = dealt({person: people[person] for person in rng.permutation(list(people))[:3]}, [66] * 3, rng)
        (first, verdict), (second, _) = partition(tracts), partition(posed(tracts, rng))
        rows.append((name, verdict, adjusted_rand_score(person_of(tracts), first), adjusted_rand_score(first, second)))
    table = pd.DataFrame(rows, columns=["cluster", "verdict", "against people", "against other poses"])
    print(table.round(2), table.mean(numeric_only=True).round(2).to_dict(), sep="\n")


def conclusions(rng: Generator) -> None:
    """The ten people in two groups, as they lie and in random poses."""
    p_values = []
    for name in large_clusters():
        people = real_clusters()[name]
        table = pd.DataFrame({"scan": list(people), "group": rng.permutation(list("ab" * 5))})
        both = map(bf.Scans.from_tractograms, (people, posed(people, rng)))
        p_values.append([bf.PopulationModel("~ group").fit(one, table=table).effects["p"][0] for one in both])
    changed = (np.diff(np.array(p_values) <= 0.05) != 0).sum()
    print(
        f"poses change p by at most {np.abs(np.diff(p_values)).max():.3f}, and {changed} of {len(p_values)} conclusions"
    )


def retracked_people(folder: Path) -> None:
    rows = []
    for name, tracts in tracked_bundles(folder).items():
        (found, verdict), hits = partition(tracts), nearest_is_same(tracts)
        rows.append((name, sum(hits), len(hits), adjusted_rand_score(person_of(tracts), found), verdict))
        print(*rows[-1], found, flush=True)
    table = pd.DataFrame(rows, columns=["bundle", "hits", "scans", "index", "verdict"])
    print(
        f"dcmqa_bids: the nearest is the same person's for {table['hits'].sum()} of {table['scans'].sum()} scans of "
        f"{len(table)} bundles; the mean adjusted Rand index is {table['index'].mean():.2f}"
    )


def main() -> None:
    parts = {"nearest": nearest, "partitions": partitions, "conclusions": conclusions}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*parts, "tracked"])
    parser.add_argument("--seed", type=int, default=2027)
    parser.add_argument("--tracking", type=Path, help="a folder in which to keep the tracking of dcmqa_bids")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", bf.InputWarning)
    for name in filter(parts.get, arguments.parts):
        parts[name](np.random.default_rng(arguments.seed))
    if "tracked" in arguments.parts:
        with tempfile.TemporaryDirectory() as scratch:
            retracked_people(arguments.tracking or Path(scratch))


if __name__ == "__main__":
    main()
