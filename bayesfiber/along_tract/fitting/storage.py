"""The along-tract model's study, to and from a stored group."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesfiber.along_tract.fitting.data import ScaledStudy
from bayesfiber.studies.design import stored_design
from bayesfiber.studies.formula import split_formula
from bayesfiber.studies.relatives import FAMILY
from bayesfiber.studies.tract_study import TractStudy

_VARIABLE = "variable_"


def study_group(data: ScaledStudy) -> xr.Dataset:
    """All that is needed to rebuild the study. Of the subjects' table it holds only the formula's variables."""
    study = data.study
    group = xr.Dataset(
        {
            "values": (("scan", "place"), study.values),
            **{
                name: ("scan", np.array(study.scans[name], str))
                for name in ("subjectID", FAMILY)
                if name in study.scans
            },
            **{name: ("place", np.array(study.nodes[name], str)) for name in study.nodes.columns.drop("nodeID")},
            "nodeID": ("place", study.nodes["nodeID"].to_numpy()),
            "modelled": ("place", data.modelled),
            **{name: ("node", getattr(data, name)) for name in ("centre", "scale", "typical_variance")},
        },
        attrs={"terms": study.design.coding.terms},
    )
    for position, (name, values) in enumerate(study.design.frame.items()):
        stored = xr.DataArray(values.to_numpy(), dims="scan") if values.dtype == float else _coded(values)
        group[f"{_VARIABLE}{position}"] = stored.assign_attrs(column=name)
    return group


def stored_study(group: xr.Dataset, settings: Mapping[str, Any]) -> ScaledStudy:
    """The study that `study_group` stored."""
    scans = pd.DataFrame({name: group[name].values for name in ("subjectID", FAMILY) if name in group})
    typed = pd.DataFrame(index=scans.index)
    for name, stored in group.data_vars.items():
        if str(name).startswith(_VARIABLE):
            levels = stored.attrs.get("levels")
            values = stored.values if levels is None else pd.Categorical.from_codes(stored.values, json.loads(levels))
            typed[stored.attrs["column"]] = values
    nodes = pd.DataFrame({name: group[name].values for name in ("scalar", "tractID", "nodeID") if name in group})
    formula = settings["formula"]
    scalars, terms = split_formula(formula)
    # Format 1 has no terms apart from the formula's, and its spectrum under another name.
    design = stored_design(group.attrs.get("terms", terms), typed)
    spectrum = group["typical_variance" if "typical_variance" in group else "variance_rate"].values
    values = group["values"].values
    study = TractStudy(formula, " + ".join(scalars), values, scans, design, settings["term"], "profiles", nodes)
    return ScaledStudy(study, group["modelled"].values, group["centre"].values, group["scale"].values, spectrum)


def _coded(values: pd.Series) -> xr.DataArray:
    levels = json.dumps(list(values.cat.categories))
    return xr.DataArray(values.cat.codes.to_numpy(), dims="scan", attrs={"levels": levels})
