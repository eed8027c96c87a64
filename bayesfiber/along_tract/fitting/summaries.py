"""From the along-tract model's waves back to curves."""

import numpy as np
import xarray as xr

from bayesfiber.along_tract.fitting.data import ScaledStudy
from bayesfiber.along_tract.sampler.chain import effect_spread
from bayesfiber.along_tract.sampler.state import to_nodes

_MONITORED_NODES = 5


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
