"""The posterior of the network model."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit, ndtr

from bayesfiber.connectome.network_tables import Networks
from bayesfiber.core.subsets import spread
from bayesfiber.networks.answers import describe_connections, with_sizes
from bayesfiber.networks.sampler import log_bayes_factor
from bayesfiber.networks.study import NetworkStudy
from bayesfiber.report.reported import ReportedFit
from bayesfiber.studies.bootstrap import Estimates
from bayesfiber.studies.comparison import Comparison
from bayesfiber.studies.effects import effect_meaning

_DRAWS_USED = 500


class NetworkFit(ReportedFit):
    """Which connections' effects differ from zero, and by how much. It holds no scan's own network."""

    kind = "network"
    paged_by = "networks.page:bayes_page"

    @cached_property
    def results(self) -> pd.DataFrame:
        """For each connection: the mean ``effect``, its band ``low`` to ``high``, ``p_direction``, and ``n`` scans.

        The band holds all connections' effects at once.
        """
        pairs = Networks(np.empty((0, 0)), self.regions).pairs
        return pairs.join(self.groups["results"].to_dataframe().reset_index(drop=True))

    @property
    def regions(self) -> tuple[str, ...]:
        """Their names, in order."""
        return tuple(self.groups["posterior"]["region"].values.tolist())

    @property
    def passed(self) -> np.ndarray:
        """For each connection, whether its band excludes zero."""
        return _excludes_zero(self.results)

    @property
    def connections(self) -> pd.DataFrame:
        """The connections that pass, the clearest first, with the size of their effects."""
        return self.groups["found"].to_dataframe().reset_index(drop=True)

    @property
    def answer(self) -> str:
        return self.settings["answer"]


def summaries_of(
    comparison: Comparison[NetworkStudy],
    estimates: Estimates,
    groups: Mapping[str, xr.Dataset],
    settings: Mapping[str, Any],
) -> tuple[dict[str, xr.Dataset], dict[str, str]]:
    """The tables and the words of a fit, made while the scans are at hand."""
    study, z = comparison.study, groups["observed_data"]["z"]
    mean, above, count = np.zeros(len(z)), np.zeros(len(z)), 0
    for marked, slight, kept in _given_draws(groups, settings):
        mean += (marked * kept + (1 - marked) * slight) * z.values
        above += marked * ndtr(np.sqrt(kept) * z.values) + (1 - marked) * ndtr(np.sqrt(slight) * z.values)
        count += 1
    mean, above, reach = mean / count, above / count, []
    rng = np.random.default_rng(settings["sampling"]["seed"])
    for marked, slight, kept in _given_draws(groups, settings):
        share = np.where(rng.random(len(z)) < marked, kept, slight)
        reach.append(np.abs(share * z.values + np.sqrt(share) * rng.standard_normal(len(z)) - mean).max())
    tested, margin = z["connection"].values, np.quantile(reach, settings["probability"], method="higher")
    # A z-score is nearer 0 than its t, so this unit is a little more than the standard error.
    unit = np.divide(
        estimates.effect[tested], z.values, out=estimates.standard_error[tested], where=np.abs(z.values) > 1e-3
    )
    columns = {"effect": mean * unit, "low": (mean - margin) * unit, "high": (mean + margin) * unit}
    table = pd.DataFrame(columns | {"p_direction": np.fmax(above, 1 - above)}, tested).reindex(
        range(study.values.shape[1])
    )
    table["n"] = np.isfinite(study.values).sum(axis=0)
    clearance = table["effect"].abs() / (table["high"] - table["effect"])
    found = with_sizes(study, study.networks.pairs.join(table), _excludes_zero(table), clearance)
    criterion = f"by a {100 * settings['probability']:g}% band over all connections"
    words = {
        "answer": f"{describe_connections(study, found, len(z), criterion)} {comparison.sentence}",
        "scalar": study.scalar,
        "effect": effect_meaning(study),
    }
    return {"results": _stored(table), "found": _stored(found)}, words


def _given_draws(
    groups: Mapping[str, xr.Dataset], settings: Mapping[str, Any]
) -> Iterator[tuple[np.ndarray, float, float]]:
    """For some draws: each effect's probability of being marked, and the share of z that either class keeps."""
    posterior, z, slight = groups["posterior"], groups["observed_data"]["z"], settings["slight_scale"]
    ends = np.stack(np.triu_indices(posterior.sizes["region"], 1))[:, z["connection"].values]
    base, slab = (posterior[name].values.ravel() for name in ("base", "marked_scale"))
    region = posterior["region_odds"].values.reshape(len(base), -1)
    for draw in spread(np.arange(len(base)), _DRAWS_USED):
        odds = base[draw] + region[draw][ends].sum(axis=0) + log_bayes_factor(z.values, slight, slab[draw])
        yield expit(odds), slight**2 / (1 + slight**2), slab[draw] ** 2 / (1 + slab[draw] ** 2)


def _excludes_zero(table: pd.DataFrame) -> np.ndarray:
    return ((table["low"] > 0) | (table["high"] < 0)).to_numpy()


def _stored(table: pd.DataFrame) -> xr.Dataset:
    return xr.Dataset(
        {name: ("row", np.array(own, str if "region" in str(name) else None)) for name, own in table.items()}
    )
