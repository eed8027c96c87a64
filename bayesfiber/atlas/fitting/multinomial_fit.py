"""The posterior of the multinomial mixture."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from bayesfiber.atlas.fitting.components import smoothed
from bayesfiber.atlas.fitting.fit import BundleFit, classifier_of
from bayesfiber.atlas.fitting.kernels import Kernels
from bayesfiber.atlas.fitting.sampling import draw_components
from bayesfiber.atlas.fitting.stored_regions import regions_of
from bayesfiber.atlas.profiles.connectivity import Profiles
from bayesfiber.atlas.profiles.log_odds import symmetric_kl
from bayesfiber.atlas.profiles.region_matching import match_regions
from bayesfiber.atlas.sampler.families import Multinomials
from bayesfiber.atlas.sampler.mixture import Mixture, Weights
from bayesfiber.atlas.segmenting.classifier import Ranking
from bayesfiber.atlas.segmenting.segmentation import INTERVAL, Segmentation, segment
from bayesfiber.posterior.generations import to_inference_data
from bayesfiber.posterior.sampling import labelled

COMPONENT_DIMS = {"profile": ("component", "count"), "form": ("component", "measure")}


class MultinomialFit(BundleFit):
    """Bundles of streamlines under the multinomial mixture, with or without an atlas."""

    kind = "multinomial_mixture"

    @cached_property
    def idata(self) -> Any:
        """The draws as ArviZ and PyMC take them. Large components are not stored, but drawn here, given the labels."""
        posterior, observed = self.groups["posterior"], self.groups["observed_data"].astype(float)
        if (given := self.groups.get("given")) is not None:
            alpha, centre, weight = (given[name].values.astype(float) for name in ("alpha", "centre", "centre_weight"))
            family = Multinomials(alpha, centre, weight)
            features, labels = observed["features"].values, given["label"].values
            components = given.sizes["component"]
            weights = Weights.flat(max(components, int(labels.max()) + 1), 1.0)
            statistics = np.column_stack([np.ones(len(features)), features])
            mixture = Mixture(statistics, family, weights, fixed=np.empty((len(weights.part) - components, 0)))
            drawn = draw_components(mixture, labels, np.random.default_rng([self.settings["sampling"]["seed"], 3]))
            coords = {dim: given[dim].values for dim in ("component", "count", "measure")}
            posterior = posterior.merge(labelled(drawn, COMPONENT_DIMS, coords))
        return to_inference_data({**self.groups, "posterior": posterior, "observed_data": observed})

    def _segment(self, chunks: Iterable[Profiles], jobs: int | None) -> Segmentation:
        segmentation = segment_by_estimate(self.groups, self.settings, chunks, jobs)
        table, fitted = segmentation.groups["bundles"], self.groups["observed_data"].sizes["streamline"]
        if "missing" in table and fitted == segmentation.groups["streamlines"].sizes["streamline"]:
            # These also hold the doubt about the components, which intervals from the labels alone leave out.
            share, found = self.monitored["share"], ~table["missing"].values
            low, high = share.quantile(INTERVAL, ("chain", "draw")).values
            table["low"].values[found] = np.minimum(low, table["low"].values)[found]
            table["high"].values[found] = np.maximum(high, table["high"].values)[found]
        return segmentation


def segment_by_estimate(
    groups: Mapping[str, xr.Dataset], settings: Mapping[str, Any], chunks: Iterable[Profiles], jobs: int | None
) -> Segmentation:
    """Label streamlines by the groups ``estimate`` and ``regions``."""
    estimate, kernels = groups["estimate"], Kernels(tuple(settings["kernels"]), settings["total"])
    classifier, own = classifier_of(estimate), regions_of(groups["regions"], "the fit")
    common = regions_of(groups["common_regions"], "the fit")
    allowance = settings["allowance"]

    def in_common(chunk: Profiles) -> Profiles:
        into = groups["regions"]["common"].values
        if chunk.regions.names != own.names:
            match = match_regions(own, chunk.regions)
            first = np.array([np.flatnonzero(match.atlas == group)[0] for group in range(len(match.common.names))])
            into = np.where(match.subject >= 0, into[first[match.subject]], -1)
        return chunk.merged(into, common)

    def rank(part: Profiles) -> tuple[Ranking, np.ndarray]:
        statistics = kernels.statistics(part)
        background = None if allowance is None else kernels.best_scores(statistics) - allowance
        return classifier.rank(statistics, background), statistics

    names = [str(name) for name in estimate["bundle"].values]
    typical = None if allowance is None else estimate["atlas_share"].values[None]
    segmentation, sums = segment(map(in_common, chunks), rank, names, typical=typical, jobs=jobs)
    if allowance is not None:
        table, counts = segmentation.groups["bundles"], kernels.split(sums)[1]
        means = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1e-30)
        distance = np.append(symmetric_kl(smoothed(means), smoothed(estimate["atlas_profile"].values)), np.nan)
        table["distance"] = ("bundle", np.where(table["missing"].values, np.nan, distance))
    return segmentation
