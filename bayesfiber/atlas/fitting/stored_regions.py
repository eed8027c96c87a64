"""Regions as a group of a stored file."""

import numpy as np
import xarray as xr

from bayesfiber.atlas.profiles.region_matching import Regions


def regions_group(regions: Regions) -> xr.Dataset:
    """Names, ids and centres."""
    arrays = {"id": ("region", np.array(regions.ids)), "centre_mm": (("region", "axis"), regions.centres_mm)}
    return xr.Dataset(arrays, {"region": list(regions.names)})


def regions_of(group: xr.Dataset, source: str) -> Regions:
    """From the group that ``regions_group`` made."""
    names = tuple(str(name) for name in group["region"].values)
    return Regions(names, tuple(group["id"].values.tolist()), group["centre_mm"].values, source)
