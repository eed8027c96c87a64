"""Our elastic aligner beside fdasrsf's, on one thread."""

import numpy as np
from fdasrsf.curve_functions import elastic_distance_curve

import bayesfiber as bf
from bayesfiber.core.geometry import resample
from bayesfiber.core.subsets import spread
from bayesfiber.shape.alignment import align, flip
from bayesfiber.shape.warping import elastic_distances
from benchmarks.curve_cases import labelled_atlas
from benchmarks.measure import timed


def main() -> None:
    tracts = labelled_atlas()[0]
    template = bf.ShapeSpace.learn(tracts).template
    curves = resample(tracts, len(template))
    fit, ours = timed(lambda: align(template, curves))
    # fdasrsf tries one direction, so it is handed the one that we chose.
    sample = spread(np.arange(len(curves)), 200)
    oriented = flip(curves, fit.rigid.flipped)[sample]
    reference, theirs = timed(lambda: [elastic_distance_curve(template.T.copy(), one.T.copy())[0] for one in oriented])
    gap = np.abs(elastic_distances(template, fit.aligned[sample]) / reference - 1)
    ours, theirs = 1e3 * ours / len(curves), 1e3 * theirs / len(sample)
    print(f"ms a curve: ours {ours:.3f}, fdasrsf {theirs:.1f}, ratio {theirs / ours:.0f}")
    print(
        f"elastic distances differ by {np.median(gap):.2%} at the median and {np.quantile(gap, 0.9):.2%} at the 90th "
        "centile"
    )


if __name__ == "__main__":
    main()
