"""The multinomial mixture applied to data: its arrays, the names of their parts, and the groups that a fit keeps."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from bayesfiber.atlas.fitting.components import Components
from bayesfiber.atlas.fitting.fit import estimate_group, misfit_group
from bayesfiber.atlas.fitting.kernels import Kernels
from bayesfiber.atlas.fitting.slots import Slots, fitted_positions
from bayesfiber.atlas.fitting.stored_regions import regions_group
from bayesfiber.atlas.profiles.connectivity import Profiles
from bayesfiber.atlas.profiles.region_matching import RegionMatch, Regions
from bayesfiber.atlas.sampler.families import Multinomials
from bayesfiber.atlas.sampler.mixture import Mixture
from bayesfiber.io.tractograms.labels import UNASSIGNED

# Without an atlas, the mean of the data is worth this many streamlines to each component's form.
CENTRE_WEIGHT = 0.02


@dataclass(frozen=True, eq=False)
class Prepared:
    """``index`` lists the fitted streamlines. ``regions`` are the subject's, which ``match`` takes to the model's."""

    mixture: Mixture
    family: Multinomials
    kernels: Kernels
    index: np.ndarray
    bundles: list[str]
    regions: Regions
    match: RegionMatch
    atlas: Components | None = None

    @classmethod
    def alone(cls, slots: Slots, kernels: Kernels, pseudo_count: float) -> "Prepared":
        """With one vague prior for every bundle."""
        statistics, regions = kernels.statistics(slots.data), slots.data.regions
        form, counts = kernels.split(statistics.astype(float))
        alpha = np.full((1, counts.shape[1]), pseudo_count)
        family = Multinomials(alpha, form.mean(axis=0, keepdims=True), np.full((1, 1), CENTRE_WEIGHT))
        mixture, same = Mixture(statistics, family, slots.weights, known=slots.known), np.arange(len(regions.names))
        return cls(mixture, family, kernels, slots.data.index, slots.names, regions, RegionMatch(same, same, regions))

    @classmethod
    def with_atlas(cls, data: Profiles, atlas: Components, match: RegionMatch) -> "Prepared":
        """With an atlas as the prior, over the regions that it has in common with the subject."""
        atlas, fitted = atlas.over(match), data.select(fitted_positions(data)).merged(match.subject, match.common)
        kernels, family = atlas.kernels, atlas.family()
        statistics = kernels.statistics(fitted)
        background = kernels.best_scores(statistics) - atlas.allowance
        mixture = Mixture(statistics, family, atlas.weights(len(fitted)), background, fixed=family.rows(atlas.pieces()))
        return cls(mixture, family, kernels, fitted.index, [*atlas.bundles, UNASSIGNED], data.regions, match, atlas)

    def at_mode(self) -> "Prepared":
        """The same, with the posterior's mode as the M step."""
        family = replace(self.family, mode=True)
        return replace(self, family=family, mixture=replace(self.mixture, family=family))

    @property
    def places(self) -> np.ndarray:
        """Coordinates of the streamlines in which near ones are alike."""
        form, counts = self.kernels.split(self.mixture.statistics)
        return np.column_stack([form, 2 * np.sqrt(counts)])

    @property
    def coords(self) -> dict[str, Any]:
        """Of the declaration."""
        measures, counts = self.kernels.feature_names(self.match.common.names)
        return {
            "streamline": self.index,
            "bundle": self.bundles,
            "component": np.arange(self.mixture.components),
            "component_or_piece": np.arange(len(self.mixture.weights.part) - 1),
            "measure": measures,
            "count": counts,
            "feature": measures + counts,
        }

    def estimated(self, sums: np.ndarray) -> dict[str, xr.Dataset]:
        """The groups that label any streamline, from the components' sums of statistics."""
        estimate = estimate_group(self.mixture, sums, self.bundles if self.atlas is None else self.bundles[:-1])
        if self.atlas is not None:
            estimate["atlas_share"] = ("bundle", self.atlas.share)
            estimate["atlas_profile"] = (("bundle", "count"), self.atlas.mean_profiles())
        return {
            "estimate": estimate,
            "regions": regions_group(self.regions).assign(common=("region", self.match.subject)),
            "common_regions": regions_group(self.match.common),
        }

    def observed(self) -> xr.Dataset:
        """The fitted streamlines' measures and counts."""
        dims = ("streamline", "feature")
        return xr.Dataset({"features": (dims, self.mixture.statistics[:, 1:])}, {dim: self.coords[dim] for dim in dims})

    def prior(self) -> xr.Dataset:
        """Of each component."""
        each, family = np.ones((self.mixture.components, 1)), self.family
        arrays = {
            "alpha": (("component", "count"), (each * family.alpha).astype(np.float32)),
            "centre": (("component", "measure"), each * family.centre),
            "centre_weight": (("component", "one"), each * family.centre_weight),
        }
        return xr.Dataset(arrays, {dim: self.coords[dim] for dim in ("component", "count", "measure")})

    def misfit(self, labels: np.ndarray, seed: int) -> xr.Dataset:
        """Of streamlines under one draw of ``labels``, and of as many drawn from their components."""
        mixture, kernels, rng = self.mixture, self.kernels, np.random.default_rng([seed, 2])
        drawn = self.family.draw(mixture.tally(labels)[: mixture.components], rng)
        checked = np.flatnonzero(labels < mixture.components)[:2000]
        own = labels[checked]
        counts = rng.multinomial(round(kernels.total), drawn["profile"][own]) * kernels.total / round(kernels.total)
        replicas = np.column_stack([np.ones(len(own)), rng.normal(drawn["form"][own]), counts])
        rows, both = self.family.rows(drawn)[own], (mixture.statistics[checked], replicas)
        return misfit_group(*(kernels.best_scores(items) - (items * rows).sum(axis=1) for items in both))
