"""The bundles of a mixture that has no atlas: named by labels, given by number, or inferred."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesfiber.atlas.fitting.sampling import MAX_FITTED
from bayesfiber.atlas.profiles.connectivity import Profiles
from bayesfiber.atlas.sampler.mixture import Weights
from bayesfiber.core.errors import InputError
from bayesfiber.io.tractograms.labels import UNASSIGNED

MAX_BUNDLES = 2000
# Below about 0.05 a Dirichlet empties the components that it does not need; above 1 it favours using all.
_SPARSE, _EVEN = 0.01, 2.0


@dataclass(frozen=True, eq=False)
class Slots:
    """The fitted streamlines, the bundles' names and weights, and each streamline's bundle where it is known."""

    data: Profiles
    names: list[str]
    weights: Weights
    known: np.ndarray | None


def check_bundle_counts(bundles: int | None, max_bundles: int) -> None:
    """Refuse a number of bundles that cannot be fitted."""
    for count in (bundles, max_bundles):
        if count is not None and not 2 <= count <= MAX_BUNDLES:
            raise InputError(f"The number of bundles is {count}. Give 2 to {MAX_BUNDLES:,}.")


def fitted_positions(data: Profiles) -> np.ndarray:
    """The streamlines that a posterior is drawn from. The rest are labelled by its mean."""
    positions = data.sample(MAX_FITTED, seed=0)
    if not len(positions):
        raise InputError(f"{data.name}: no streamline comes near a gray region. Check that the two share a space.")
    return positions


def slots_for(data: Profiles, labels: np.ndarray | None, bundles: int | None, max_bundles: int) -> Slots:
    """``labels`` holds a bundle's name for each streamline of ``data``."""
    positions = fitted_positions(data)
    if labels is not None:
        if len(labels) != len(data):
            raise InputError(f"{data.name}: there are {len(labels):,} labels for {len(data):,} streamlines.")
        if blank := sum(pd.isna(label) or label in ("", UNASSIGNED) for label in labels):
            raise InputError(
                f"{data.name}: {blank:,} labels are blank or {UNASSIGNED!r}. Leave those streamlines out with select, "
                "or use Atlas.build, which does."
            )
        names, known = np.unique(np.asarray(labels, str), return_inverse=True)
        return Slots(data.select(positions), names.tolist(), Weights.flat(len(names), 1.0), known[positions])
    if len(positions) < (bundles or 2):
        raise InputError(
            f"{data.name}: {len(positions):,} streamlines cannot form {bundles or 2} bundles. Give more streamlines, "
            "or fewer --bundles."
        )
    count = bundles or min(max_bundles, len(positions))
    numbered = [f"bundle_{number + 1}" for number in range(count)]
    return Slots(data.select(positions), numbered, Weights.flat(count, _EVEN if bundles else _SPARSE), None)
