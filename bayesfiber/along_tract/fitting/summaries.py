"""From the along-tract model's waves back to curves."""

import numpy as np
import xarray as xr

from bayesfiber.along_tract.fitting.data import ScaledStudy
from bayesfiber.along_tract.fitting.layout import Layout
from bayesfiber.along_tract.sampler.waves import to_nodes

_MONITORED_NODES = 5


def effect_draws(posterior: xr.Dataset, data: ScaledStudy, effect_scale: float) -> np.ndarray:
    """The declaration's ``effect``, (chain, draw, column, node)."""
    chains = []
    for chain in (posterior.isel(chain=at) for at in range(posterior.sizes["chain"])):
        amplitude, bandwidth = (chain[name].values[:, None, data.tract] for name in ("amplitude_ratio", "bandwidth"))
        spread = effect_scale * amplitude * np.sqrt(data.typical_variance) / (1 + (data.order / bandwidth) ** 2)
        curves = to_nodes(spread * chain["effect_score"].values, data.offsets)
        chains.append(np.float32(data.whitening @ curves * data.scale))
    return np.stack(chains)


def mean_draws(posterior: xr.Dataset, data: ScaledStudy, coded: np.ndarray) -> np.ndarray:
    """The mean profile of a typical subject in standard units, (..., row, node), for rows of the coded design."""
    tested = len(data.study.tested)
    covariates = to_nodes(coded[:, :-tested] @ posterior["covariate_wave"].values, data.offsets)
    return covariates + coded[:, -tested:] @ np.linalg.inv(data.whitening) @ posterior["effect"].values / data.scale


def monitored_quantities(posterior: xr.Dataset, layout: Layout, effect_scale: float) -> xr.Dataset:
    """The scales, each tract's flat wave, and the effect at evenly spaced nodes from end to end."""
    data = layout.data
    bounds = zip(data.offsets[:-1], data.offsets[1:], strict=True)
    nodes = np.unique([np.linspace(start, stop - 1, _MONITORED_NODES).round() for start, stop in bounds]).astype(int)
    monitored = posterior[[name for name in ("amplitude_ratio", "tail", "group_spread") if name in posterior]].assign(
        effect=(("chain", "draw", "column", "node"), effect_draws(posterior, data, effect_scale)[..., nodes]),
        flat_variance=(("chain", "draw", "tract"), posterior["variance"].values[..., data.offsets[:-1]]),
    )
    return monitored.assign_coords(column=layout.coords["column"], node=layout.coords["node"][nodes])
