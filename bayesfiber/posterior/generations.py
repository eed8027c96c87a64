"""The one place that knows ArviZ 0.x (``InferenceData``, with PyMC 5) from ArviZ 1 (``DataTree``, with PyMC 6)."""

import warnings
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import xarray as xr

ARVIZ_GROUPS = ("posterior", "sample_stats", "log_likelihood", "observed_data", "constant_data")


def import_arviz() -> ModuleType:
    """ArviZ, without the notice that 0.x gives about its successor."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz
    return arviz


def to_inference_data(groups: Mapping[str, xr.Dataset]) -> Any:
    """The groups that ArviZ knows, in the container that the installed ArviZ and PyMC take."""
    arviz = import_arviz()
    known = {name: groups[name].copy() for name in ARVIZ_GROUPS if name in groups}
    return arviz.InferenceData(**known) if arviz.__version__.startswith("0.") else xr.DataTree.from_dict(known)


def group_of(idata: Any, name: str) -> xr.Dataset:
    """One group of either container, as a plain dataset without attributes."""
    group = idata[name]
    return (group.to_dataset() if isinstance(group, xr.DataTree) else group).drop_attrs()
