"""The usual definition of the corticospinal tract, which labels examples of it in people."""

from dataclasses import replace

import numpy as np

from bayesfiber.atlas.standard.gray_regions import end_regions
from bayesfiber.atlas.standard.paths import curves_of
from bayesfiber.atlas.standard.sources import Example
from bayesfiber.core.image import Parcellation

# A streamline that descends directly is hardly longer than the distance between its ends.
_DETOUR = 1.25


def with_corticospinal(person: Example, bundles: list[str], regions: Parcellation) -> Example:
    """What runs from the brainstem straight to the motor cortex is corticospinal, unless it is known to be another.

    HCP1065 calls it corticopontine if it stops in the pons, as most do in a person's scan.
    """
    curves = curves_of(person.paths)
    ends = np.char.lower([*regions.names, ""])[end_regions(curves, regions)]
    stem, pre, para = ((np.char.find(ends, part) >= 0).any(axis=1) for part in ("stem", "precentral", "paracentral"))
    lengths = np.linalg.norm(np.diff(curves, axis=1), axis=2).sum(axis=1)
    direct = lengths < _DETOUR * np.linalg.norm(curves[:, 0] - curves[:, -1], axis=1)
    open_to = person.allowed[:, [*("Corticopontine" in name or "Corticospinal" in name for name in bundles), True]]
    rows, allowed = np.flatnonzero(stem & (pre | para) & direct & open_to.any(axis=1)), person.allowed.copy()
    sides = np.array([bundles.index(f"ProjectionBrainstem_CorticospinalTract{side}") for side in "LR"])
    allowed[rows] = False
    allowed[rows, sides[(person.paths[rows, 0, 0] > 0).astype(int)]] = True
    return replace(person, allowed=allowed)
