"""The posterior of the along-tract model."""

import itertools
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from bayesfiber.along_tract.fitting.data import ScaledStudy
from bayesfiber.along_tract.fitting.layout import Layout
from bayesfiber.along_tract.fitting.storage import stored_study
from bayesfiber.along_tract.fitting.summaries import mean_draws
from bayesfiber.along_tract.sampler.waves import to_nodes
from bayesfiber.posterior.bands import simultaneous_band
from bayesfiber.report.reported import ReportedFit
from bayesfiber.studies.stretches import describe_stretches, find_stretches
from bayesfiber.studies.tract_study import TractStudy


class AlongTractFit(ReportedFit):
    """Where along each tract the effect differs from zero, and by how much."""

    kind = "along_tract"
    paged_by = "along_tract.page:bayes_page"

    @property
    def study(self) -> TractStudy:
        """The scans, values and design that were fitted."""
        return self.scaled.study

    @cached_property
    def contrasts(self) -> pd.DataFrame:
        """For each contrast and node: the mean ``effect``, its band ``low`` to ``high``, and ``p_direction``.

        The band is simultaneous over all rows. A term of one column has one contrast, its coefficient.
        """
        data, (names, weights) = self.scaled, _contrasts_of(self.study)
        effect = self.groups["posterior"]["effect"].values
        draws = weights.astype(np.float32) @ effect.reshape(-1, *effect.shape[2:])
        # The shape is a standard error's. A tract shrunk to zero has a narrow posterior with long tails, and a band
        # shaped like that would have to be widened everywhere to hold them.
        shape = data.scale / np.sqrt(np.isfinite(data.values).sum(axis=0))
        shape = shape * (draws.std(axis=0) / shape).max(axis=1, keepdims=True)
        mean, margin = simultaneous_band(draws, shape, self.settings["probability"])
        above = (draws > 0).mean(axis=0)
        columns = {
            "effect": mean,
            "low": mean - margin,
            "high": mean + margin,
            "p_direction": np.fmax(above, 1 - above),
        }
        rows = pd.DataFrame({"contrast": names}).merge(data.nodes, how="cross")
        return rows.assign(**{name: values.ravel() for name, values in columns.items()})

    @cached_property
    def results(self) -> pd.DataFrame:
        """For each node: ``effect``, ``low``, ``high``, ``p_direction``, and the ``n`` scans that have it.

        A term of several columns has no single effect; its ``p_direction`` is that of its clearest contrast.
        """
        results = self.clearest[[*self.study.nodes, "effect", "low", "high", "p_direction"]]
        if len(self.study.tested) > 1:
            results = results.assign(effect=np.nan, low=np.nan, high=np.nan)
        return results.assign(n=np.isfinite(self.study.values).sum(axis=0))

    @property
    def passed(self) -> np.ndarray:
        """For each node, whether a band excludes zero."""
        return (self.clearest["clearance"] > 1).to_numpy()

    @cached_property
    def stretches(self) -> pd.DataFrame:
        """Each run of nodes where a band excludes zero, with the figures where it does so most clearly."""
        several = len(self.study.tested) > 1
        kept = ["contrast"] * several + ["effect", "low", "high", "p_direction"]
        return find_stretches(self.study, self.clearest, self.passed, self.clearest["clearance"].to_numpy(), kept)

    def predict(self, covariates: pd.DataFrame) -> pd.DataFrame:
        """The ``mean`` profile for each ``row`` of covariates, with its pointwise interval ``low`` to ``high``."""
        data, tail = self.scaled, (1 - self.settings["probability"]) / 2
        tables = []
        for row, coded in enumerate(data.coded(self.study.design.at(covariates))):
            draws = mean_draws(self.groups["posterior"], data, coded[None]).reshape(-1, len(data.scale))
            draws = data.centre + data.scale * draws
            low, high = np.quantile(draws, [tail, 1 - tail], axis=0)
            tables.append(data.nodes.assign(row=row, mean=draws.mean(axis=0), low=low, high=high))
        return pd.concat(tables, ignore_index=True)

    def replicated_errors(self, count: int = 20) -> tuple[np.ndarray, np.ndarray]:
        """The scans' deviations from the fitted mean, and those of new subjects, as (count, scans, nodes)."""
        data, posterior, rng = self.scaled, self.groups["posterior"], np.random.default_rng(0)
        observed, replicated = np.empty((2, count, *data.values.shape), np.float32)
        layout, design = Layout(data), data.coded(self.study.design.matrix)
        for position in range(count):
            draw = posterior.isel({dim: rng.integers(posterior.sizes[dim]) for dim in ("chain", "draw")})
            observed[position] = data.values - mean_draws(draw, data, design)
            replicated[position] = _new_errors(draw, layout, rng)
        return observed, np.where(np.isnan(observed), np.nan, replicated)

    @cached_property
    def scaled(self) -> ScaledStudy:
        return stored_study(self.groups["study"], self.settings)

    @cached_property
    def clearest(self) -> pd.DataFrame:
        """At each node, the contrast that is furthest from zero, in half-widths of its band."""
        rows = self.contrasts.assign(clearance=lambda rows: rows["effect"].abs() / (rows["high"] - rows["effect"]))
        rows = rows.sort_values("clearance", kind="stable").drop_duplicates(list(self.study.nodes), keep="last")
        return self.study.nodes.merge(rows, how="left")

    @property
    def answer(self) -> str:
        criterion = f"a {100 * self.settings['probability']:g}% band over all tracts excludes 0"
        study, changes = self.study, self.study.changes_within(self.study.design.matrix[:, self.study.tested]).any()
        basis = "both change within and differences between" if changes else "differences between"
        said = describe_stretches(self.stretches, study, criterion)
        return f"{said} The model draws on {basis} {study.people:,} people."


def _new_errors(draw: xr.Dataset, layout: Layout, rng: np.random.Generator) -> np.ndarray:
    """(scans, nodes), each scan as that of a new subject."""
    data, scans = layout.data, len(layout.data.values)
    waves = np.sqrt(draw["variance"].values) * rng.standard_normal(data.values.shape)
    if "tail" not in draw:  # In format 1 errors are normal, and a subject has one level over all tracts.
        return to_nodes(waves, data.offsets) + rng.normal(0, float(draw["subject_scale"]), (scans, 1))
    tail = draw["tail"].values
    spread = np.sqrt(tail / rng.chisquare(tail, (scans, len(data.offsets) - 1, len(tail))))
    if "local_spread" in draw:
        spread *= np.insert(draw["local_spread"].values, 0, 1, axis=2).transpose(2, 0, 1)[layout.groups.codes]
    return to_nodes(waves * spread[:, data.tract, layout.band[data.order]], data.offsets)


def _contrasts_of(study: TractStudy) -> tuple[list[str], np.ndarray]:
    """Names, and weights (contrasts, columns). A spline's coefficients mean little, so its groups are compared."""
    tested = study.design.matrix[:, study.tested]
    means = pd.DataFrame(tested).groupby(study.groups, observed=True).mean()
    if len(study.tested) == 1 or len(study.design.variables[study.term]) > 1:
        return [study.design.columns[column] for column in study.tested], np.eye(len(study.tested))
    pairs = list(itertools.combinations(means.index, 2))
    weights = np.array([means.loc[second] - means.loc[first] for first, second in pairs])
    return [f"{second} minus {first}" for first, second in pairs], weights
