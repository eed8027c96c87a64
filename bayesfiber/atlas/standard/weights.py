"""How much of one person's tractogram each component holds, and from that the evidence for each bundle."""

from typing import NamedTuple

import numpy as np

from bayesfiber.atlas.segmenting.classifier import RANKED, Ranking
from bayesfiber.atlas.standard.components import Kind, PathComponents
from bayesfiber.atlas.standard.densities import Shortlist
from bayesfiber.core.kernel import kernel

# What the atlas's weights are worth beside the person's streamlines. Under a much weaker prior, of two bundles that
# lie side by side the one that fits a little better takes all.
_BUNDLE_PRIOR = 0.3
# The same for the background's components, since trackers differ most there. The others keep the atlas's proportions
# within their class and kind, or a bundle's weight would gather wherever superficial fibers pass near it.
_BACKGROUND_PRIOR = 2.0
# A streamline is left out of its bundle only if the odds are 2 to 1 that it is a fragment: a tensor's tractogram has so
# many that they would otherwise claim whole streamlines too.
_WHOLE = 1 / 3
_STEPS = 10


class PersonWeights(NamedTuple):
    """Each component's ``log_part`` of its class, and the Dirichlet ``prior`` of the bundles and then of none."""

    log_part: np.ndarray
    prior: np.ndarray


def person_weights(components: PathComponents, shortlist: Shortlist, bundles: int) -> PersonWeights:
    """By EM. The kinds' totals are free: a file of bundles has no background, and a tensor's is mostly fragments."""
    kind, classes = components.kind, components.bundle % (bundles + 1)
    weights = components.weight
    within_kind = weights / np.bincount(kind, weights)[kind]
    for _ in range(_STEPS):
        members = shortlist.memberships(np.log(weights))[0]
        sizes = np.bincount(shortlist.component.ravel(), members.ravel(), len(components))
        expected = within_kind * (np.bincount(kind, sizes) + 1)[kind]
        due, found = (np.bincount(classes, values, bundles + 1) for values in (expected, sizes))
        excess = np.append((found + _BUNDLE_PRIOR * due)[:-1] / np.maximum((1 + _BUNDLE_PRIOR) * due, 1e-30)[:-1], 1)
        adapted = (sizes + _BACKGROUND_PRIOR * expected) / (1 + _BACKGROUND_PRIOR)
        weights = np.where(kind == Kind.BACKGROUND, adapted, expected * excess[classes])
    return PersonWeights(np.log(weights / np.bincount(classes, weights)[classes]), 0.5 + _BUNDLE_PRIOR * due)


def ranked(components: PathComponents, shortlist: Shortlist, log_part: np.ndarray, weight: np.ndarray) -> Ranking:
    """Sum each class's components, under the classes' ``weight``, and keep each path's best bundles."""
    classes = components.bundle % len(weight)
    members, totals = shortlist.memberships(log_part + np.log(weight)[classes])
    count = len(members)
    bundles, sums, whole = np.zeros((count, RANKED), np.int32), np.zeros((count, RANKED + 1)), np.zeros((count, RANKED))
    broken = components.kind[shortlist.component] == Kind.FRAGMENT
    _sum_classes(classes[shortlist.component], members, broken, np.zeros(len(weight)), bundles, sums, whole)
    # No path is quite certain to be in a bundle, and so every one has a finite score for none.
    sums[:, -1] += 1e-12
    with np.errstate(divide="ignore"):
        return Ranking(bundles, (np.log(sums) + totals[:, None]).astype(np.float32), whole > _WHOLE * sums[:, :-1])


@kernel
def _sum_classes(
    classes: np.ndarray,
    members: np.ndarray,
    broken: np.ndarray,
    scratch: np.ndarray,
    bundles: np.ndarray,
    sums: np.ndarray,
    whole: np.ndarray,
) -> None:
    for path in range(len(classes)):
        for place in range(classes.shape[1]):
            scratch[classes[path, place]] += members[path, place]
        sums[path, RANKED], scratch[-1] = scratch[-1], 0.0
        for rank in range(RANKED):
            for place in range(classes.shape[1]):
                if scratch[classes[path, place]] > sums[path, rank]:
                    bundles[path, rank], sums[path, rank] = classes[path, place], scratch[classes[path, place]]
            scratch[bundles[path, rank]] = 0.0
            for place in range(classes.shape[1]):
                if sums[path, rank] > 0 and classes[path, place] == bundles[path, rank] and not broken[path, place]:
                    whole[path, rank] += members[path, place]
        for place in range(classes.shape[1]):
            scratch[classes[path, place]] = 0.0
