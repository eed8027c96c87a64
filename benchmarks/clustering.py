"""``cluster`` on sets of labelled bundles, beside QuickBundles."""

import argparse
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from dipy.segment.clustering import QuickBundles
from sklearn.metrics import adjusted_rand_score

import bayesfiber as bf
from bayesfiber.posterior.partition import matching
from benchmarks.curve_cases import bundles, draw_sets
from benchmarks.people import real_clusters

THRESHOLDS_MM = (12, 15, 20, 25, 30)


def quickbundles(tracts: bf.Tractogram, threshold_mm: float) -> np.ndarray:
    labels = np.empty(len(tracts), int)
    for number, cluster in enumerate(QuickBundles(threshold_mm).cluster(list(tracts))):
        labels[cluster.indices] = number
    return labels


def score(kind: str, tracts: bf.Tractogram, truth: np.ndarray, **sampling: int) -> dict[str, object]:
    fit = bf.FiberMixture().fit(bf.ShapeSpace.learn(tracts).transform(tracts), **sampling)
    truth, cluster = np.unique(truth, return_inverse=True)[1], fit.labels["cluster"].to_numpy(int)
    sure = fit.labels["probability"].to_numpy() >= 0.9
    found = {"ours": cluster, **{f"{threshold} mm": quickbundles(tracts, threshold) for threshold in THRESHOLDS_MM}}
    row = {"kind": kind, "streamlines": len(tracts), "sure": sure.sum(), "passed": fit.diagnose().verdict == "ok"}
    # Clusters and bundles are matched one to one, so a split and a merge both count as wrong.
    row |= {"right": (matching(truth, cluster)[cluster] == truth)[sure].sum()}
    row |= {name: adjusted_rand_score(truth, labels) for name, labels in found.items()}
    print(kind, len(tracts), f"ARI {row['ours']:.2f}; {row['right']} right of {row['sure']} sure", flush=True)
    return row


def labelled_sets(rng: np.random.Generator) -> Iterator[tuple[str, bf.Tractogram, np.ndarray]]:
    """Twenty sets of atlas bundles, and two to six fiber clusters of each real person."""
    for kind, names in draw_sets(20, rng):
        yield f"hcp1065, {kind}", *bundles(names)
    for person in next(iter(real_clusters().values())):
        own = [people[person] for people in real_clusters().values() if len(people.get(person, ())) >= 20]
        chosen = [own[at] for at in rng.permutation(len(own))[: rng.integers(2, 7)]]
        truth = np.repeat(range(len(chosen)), list(map(len, chosen)))
        yield "hcp10_clusters", bf.Tractogram.from_streamlines([line for one in chosen for line in one]), truth


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--seed", type=int, default=20270101, help="of the sets; the defaults were chosen on 1 and 20261231"
    )
    parser.add_argument("--short", action="store_true", help="one chain of 60 draws in place of the default run")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    sampling = {"chains": 1, "draws": 60} if arguments.short else {}
    table = pd.DataFrame([score(*one, **sampling) for one in labelled_sets(np.random.default_rng(arguments.seed))])
    means = pd.concat([table, table.assign(kind="all")]).groupby("kind").mean()
    means = means.assign(sure=means["sure"] / means["streamlines"], right=means["right"] / means["sure"])
    print(means[["ours", table.filter(like=" mm").mean().idxmax(), "sure", "right", "passed"]].round(3))


if __name__ == "__main__":
    main()
