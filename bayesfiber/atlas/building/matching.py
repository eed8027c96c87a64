"""Pair the bundles of two atlases by their mean signatures (Tunç 2013)."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import linear_sum_assignment

from bayesfiber.atlas.fitting.components import Components
from bayesfiber.atlas.profiles.log_odds import mahalanobis_distances, signatures, symmetric_kl
from bayesfiber.atlas.profiles.region_matching import match_regions
from bayesfiber.core.arguments import PathLike


def match_bundles(
    first: Components,
    first_group: xr.Dataset,
    second: Components,
    second_group: xr.Dataset,
    region_map: PathLike | None,
) -> pd.DataFrame:
    """The one-to-one pairing of least total divergence. Bundles that are left over have a row without a partner.

    ``next_kl`` is the divergence to the nearest other bundle, on either side: a pair is clear if ``kl`` is well below.
    """
    match = match_regions(first.regions, second.regions, region_map)
    (own, own_covariance), (other, other_covariance) = (
        _over(first_group, match.atlas),
        _over(second_group, match.subject),
    )
    divergences = np.stack([symmetric_kl(signature, signatures(other)) for signature in signatures(own)])
    distances = mahalanobis_distances(own, other, (own_covariance + other_covariance) / 2)
    pairs = list(zip(*linear_sum_assignment(divergences), strict=True))
    rows = [
        {
            "first": first.bundles[row],
            "second": second.bundles[column],
            "kl": divergences[row, column],
            "next_kl": min(
                np.concatenate([np.delete(divergences[row], column), np.delete(divergences[:, column], row)]),
                default=np.nan,
            ),
            "mahalanobis": distances[row, column],
        }
        for row, column in pairs
    ]
    for side, names in (("first", first.bundles), ("second", second.bundles)):
        paired = {row.get(side) for row in rows}
        rows += [{side: name} for name in names if name not in paired]
    return pd.DataFrame(rows)


def _over(group: xr.Dataset, into: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mean log odds and their covariance over the common regions. The odds of merged regions add up."""
    table = (into[:, None] == np.arange(into.max() + 1)).astype(float)
    mean = table / table.sum(axis=0)
    return np.log(np.exp(group["log_odds"].values) @ table), mean.T @ group["covariance"].values @ mean
