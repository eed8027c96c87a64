"""The along-tract model's study, to and from a stored group."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesfiber.along_tract.fitting.data import ScaledStudy
from bayesfiber.core.notes import collect_notes
from bayesfiber.studies.tract_profiles import TractProfiles
from bayesfiber.studies.tract_study import prepare_study

_VARIABLE = "variable_"


def study_group(data: ScaledStudy) -> xr.Dataset:
    """All that is needed to rebuild the study. Of the subjects' table it holds only the formula's variables."""
    study = data.study
    group = xr.Dataset(
        {
            "values": (("scan", "place"), study.values),
            "subjectID": ("scan", np.array(study.scans["subjectID"], str)),
            "tractID": ("place", np.array(study.nodes["tractID"], str)),
            "nodeID": ("place", study.nodes["nodeID"].to_numpy()),
            "modelled": ("place", data.modelled),
            **{name: ("node", getattr(data, name)) for name in ("centre", "scale", "variance_rate")},
        }
    )
    for position, (name, values) in enumerate(study.design.frame.items()):
        stored = xr.DataArray(values.to_numpy(), dims="scan") if values.dtype == float else _coded(values)
        group[f"{_VARIABLE}{position}"] = stored.assign_attrs(column=name)
    return group


def stored_study(group: xr.Dataset, settings: Mapping[str, Any]) -> ScaledStudy:
    """The study that `study_group` stored."""
    scans = pd.DataFrame({"subjectID": group["subjectID"].values})
    for name, stored in group.data_vars.items():
        if str(name).startswith(_VARIABLE):
            levels = stored.attrs.get("levels")
            values = stored.values if levels is None else pd.Categorical.from_codes(stored.values, json.loads(levels))
            scans[stored.attrs["column"]] = values
    nodes = pd.DataFrame({name: group[name].values for name in ("tractID", "nodeID")})
    scalar = settings["formula"].partition("~")[0].strip().strip("`")
    with collect_notes():  # They were given when the model was fitted.
        profiles = TractProfiles({scalar: group["values"].values}, scans, nodes)
        study = prepare_study(profiles, settings["formula"], settings["term"], settings["reference_levels"])
    return ScaledStudy(study, *(group[name].values for name in ("modelled", "centre", "scale", "variance_rate")))


def _coded(values: pd.Series) -> xr.DataArray:
    levels = json.dumps(list(values.cat.categories))
    return xr.DataArray(values.cat.codes.to_numpy(), dims="scan", attrs={"levels": levels})
