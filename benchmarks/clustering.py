"""``cluster`` on sets of labelled bundles, beside QuickBundles and scikit-learn's Bayesian mixture."""

import argparse
import warnings

import numpy as np
import pandas as pd
from dipy.segment.clustering import QuickBundles
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import BayesianGaussianMixture

import bayesfiber as bf
from benchmarks.curve_cases import FOUR_BUNDLES, bundles, draw_sets
from benchmarks.measure import timed

THRESHOLDS_MM = (6, 8, 10, 12, 15, 18, 21, 25, 30, 35, 40)


def quickbundles(tracts: bf.Tractogram, threshold_mm: float) -> np.ndarray:
    labels = np.empty(len(tracts), int)
    for number, cluster in enumerate(QuickBundles(threshold_mm).cluster(list(tracts))):
        labels[cluster.indices] = number
    return labels


def score(kind: str, names: list[str]) -> dict[str, object]:
    tracts, truth = bundles(names)
    features = bf.ShapeSpace.learn(tracts).transform(tracts)
    fit, seconds = timed(lambda: bf.FiberMixture().fit(features))
    scaled = fit.scaling.apply(features, np.arange(len(tracts)))
    found = {
        "ours": fit.labels["cluster"],
        "scikit-learn": BayesianGaussianMixture(n_components=20, max_iter=500, random_state=0).fit_predict(scaled),
        **{f"{threshold} mm": quickbundles(tracts, threshold) for threshold in THRESHOLDS_MM},
    }
    row = {
        "kind": kind,
        "bundles": len(names),
        "streamlines": len(tracts),
        "verdict": fit.diagnose().verdict,
        "seconds": seconds,
    }
    row |= {name: adjusted_rand_score(truth, labels) for name, labels in found.items()}
    print(
        kind, len(names), len(tracts), f"ARI {row['ours']:.2f}, {seconds:.0f} s.", fit.diagnose().headline, flush=True
    )
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=20261225, help="of the sets; the defaults were chosen on seed 1")
    warnings.simplefilter("ignore")
    score("four named bundles", list(FOUR_BUNDLES))
    table = pd.DataFrame([score(*drawn) for drawn in draw_sets(20, np.random.default_rng(parser.parse_args().seed))])
    best = table.filter(like=" mm").mean().idxmax()
    shown = ["ours", best, "scikit-learn"]
    print(table.groupby("kind")[shown].mean().round(3), table[shown].mean().round(3).to_dict(), sep="\n")
    print(
        f"{(table['verdict'] == 'ok').sum()} of {len(table)} pass; the median fit took "
        f"{table['seconds'].median():.0f} s"
    )


if __name__ == "__main__":
    main()
