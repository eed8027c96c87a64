"""From the along-tract model's waves back to curves, and its study to and from a stored group."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesfiber.core.notes import collect_notes
from bayesfiber.core.tract_profiles import TractProfiles
from bayesfiber.core.tract_study import prepare_study
from bayesfiber.models.along_tract_data import ScaledStudy
from bayesfiber.samplers.along_tract.chain import effect_spread
from bayesfiber.samplers.along_tract.state import to_nodes

_MONITORED_NODES = 5
_VARIABLE = "variable_"


def effect_waves(posterior: xr.Dataset, data: ScaledStudy) -> np.ndarray:
    """The tested columns' coefficients in standard units, (..., column, wave)."""
    amplitude = posterior["effect_scale"].values[..., None] * posterior["amplitude_ratio"].values
    spread = effect_spread(amplitude, posterior["bandwidth"].values, posterior["variance"].values, data.offsets)
    return spread[..., None, :] * posterior["effect_score"].values


def effect_draws(posterior: xr.Dataset, data: ScaledStudy) -> np.ndarray:
    """The declaration's ``effect``, (chain, draw, column, node)."""
    chains = (effect_waves(posterior.isel(chain=chain), data) for chain in range(posterior.sizes["chain"]))
    return np.stack([np.float32(data.whitening @ to_nodes(waves, data.offsets) * data.scale) for waves in chains])


def mean_draws(posterior: xr.Dataset, data: ScaledStudy, coded: np.ndarray) -> np.ndarray:
    """The mean profile of a typical subject in standard units, (..., row, node), for rows of the coded design."""
    waves = np.concatenate([posterior["covariate_wave"].values, effect_waves(posterior, data)], axis=-2)
    return to_nodes(coded @ waves, data.offsets)


def monitored_quantities(posterior: xr.Dataset, data: ScaledStudy) -> xr.Dataset:
    """The scales, each tract's flat wave, and the effect at evenly spaced nodes from end to end."""
    bounds = zip(data.offsets[:-1], data.offsets[1:], strict=True)
    nodes = np.unique([np.linspace(start, stop - 1, _MONITORED_NODES).round() for start, stop in bounds]).astype(int)
    effect = posterior["effect"].values if "effect" in posterior else effect_draws(posterior, data)
    monitored = posterior[["effect_scale", "subject_scale", "bandwidth"]].assign(
        amplitude=posterior["effect_scale"] * posterior["amplitude_ratio"],
        effect=(("chain", "draw", "column", "node"), effect[..., nodes]),
    )
    for name in ("variance", "subject_share"):
        if name in posterior:
            monitored[f"flat_{name}"] = (("chain", "draw", "tract"), posterior[name].values[..., data.offsets[:-1]])
    return monitored.assign_coords(column=data.coords["column"], node=data.coords["node"][nodes])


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
        study = prepare_study(profiles, settings["formula"], settings["term"], settings["references"])
    return ScaledStudy(study, *(group[name].values for name in ("modelled", "centre", "scale", "variance_rate")))


def _coded(values: pd.Series) -> xr.DataArray:
    levels = json.dumps(list(values.cat.categories))
    return xr.DataArray(values.cat.codes.to_numpy(), dims="scan", attrs={"levels": levels})
