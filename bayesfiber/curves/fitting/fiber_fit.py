"""A fitted fiber mixture."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesfiber.core.parallel import blocks, map_threads
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.core.wording import counted
from bayesfiber.curves.fitting import prediction
from bayesfiber.curves.fitting.fiber_problem import FiberProblem, bundle_shares, counted_curves
from bayesfiber.curves.fitting.fit import CurveFit
from bayesfiber.curves.fitting.fusion import closeness, least_bundle, nearest_curves
from bayesfiber.curves.fitting.gaussians import Parameters, root_of
from bayesfiber.curves.fitting.prediction import GaussianMixture
from bayesfiber.curves.fitting.sensitivity import changed_settings, sensitivity_table
from bayesfiber.posterior.partition import membership
from bayesfiber.shape.distinct import Distinct
from bayesfiber.shape.space import ShapeFeatures

VOTERS, DENSITY_DRAWS = 3, 25


class FiberFit(CurveFit):
    """Bundles of one tractogram, with their uncertainty."""

    kind = "fiber_mixture"
    paged_by = "curves.pages.cluster:cluster_page"

    @cached_property
    def labels(self) -> pd.DataFrame:
        """A row for each streamline of the input: ``streamline``, ``cluster``, ``probability`` and ``component``.

        ``probability`` is the share of draws that put the streamline in the bundle matched to its cluster. The cells of
        a dropped streamline are empty.
        """
        found = self.groups["streamlines"][["cluster", "probability", "component"]].to_dataframe()
        whole = found.astype({"cluster": "Int64", "component": "Int64"}).reindex(range(self.settings["streamlines"]))
        return whole.reset_index(names="streamline")

    @property
    def outliers(self) -> pd.DataFrame:
        """Strays, and streamlines that fit no bundle well.

        ``typicality`` is the share of the model's own streamlines that are less likely, and 0 for a stray.
        """
        found = self.groups["streamlines"]["typicality"].to_dataframe().reset_index()
        return found[found["typicality"] < prediction.OUTLIER_LEVEL].reset_index(drop=True)

    @cached_property
    def clusters(self) -> pd.DataFrame:
        """Each cluster's streamlines, their mean probability, and its share of fibers with a 95% interval."""
        found = self.labels.dropna().groupby("cluster")["probability"].agg(streamlines="size", mean_probability="mean")
        weight, label = self.groups["posterior"]["weight"].values, self.groups["assignments"]["label"].values
        shares = bundle_shares(weight, label, self.by_fiber("matched"), len(found)).reshape(-1, len(found)).T
        low, share, high = np.quantile(shares, [0.025, 0.5, 0.975], axis=1)
        return found.assign(share=share, low=low, high=high).reset_index()

    @property
    def cluster_count(self) -> pd.Series:
        """The posterior probability of each number of bundles."""
        return self.distribution_of("bundles")

    def predict(self, new: ShapeFeatures | Tractogram, *, seed: int = 0, jobs: int | None = None) -> pd.DataFrame:
        """Assign new streamlines: the columns of ``labels``, with ``typicality`` and ``outlier``."""
        features = self.space.transform(new, jobs=jobs) if isinstance(new, Tractogram) else new
        prediction.check_same_shape_space(features, self.space)
        table = pd.DataFrame(self.predict_distinct(features, seed, jobs)).iloc[features.distinct.fiber_of]
        table = table.set_axis(features.index).reset_index(names="streamline")
        return table.assign(outlier=table["typicality"] < prediction.OUTLIER_LEVEL)

    def draw_fibers(self, count: int = 200, *, seed: int = 0) -> Tractogram:
        """New streamlines from the posterior predictive distribution of the bundles that were seen."""
        points = self.predictive.draw(count, np.random.default_rng(seed))
        return self.curves_from(points)

    def sensitivity(self, *, seed: int = 0, jobs: int | None = None) -> pd.DataFrame:
        """Refit the sampled fibers briefly, under other settings and on random halves of them.

        For each ``change``: the number of ``clusters``, strays included; the ``adjusted_rand`` index against this fit's
        bundles; and ``sure_moved``, the share of the fibers placed at 0.9 or more that change bundle.
        """
        fibers, position = self.groups["fibers"], np.arange(self.groups["fibers"].sizes["fiber"])

        def trial(changes: dict[str, Any]) -> tuple[FiberProblem, np.ndarray]:
            problem = FiberProblem(self.model_with(**changes), self._features)
            return problem, problem.rows

        changes = changed_settings(self.model_with())
        halves = {
            f"half of the fibers ({at})": {"max_fibers": max(len(position) // 2, 2), "subset": seed + at}
            for at in (1, 2)
        }
        trials = {name: partial(trial, one) for name, one in (changes | halves).items()}
        return sensitivity_table(trials, "bundle", fibers["cluster"].values, fibers["probability"].values, seed, jobs)

    def log_likelihood(self) -> xr.DataArray:
        """Of each sampled fiber's features, in mm and radians."""
        shape, sizes = self.groups["posterior"]["concentration"].shape, self.scaling.sizes
        mixtures = (
            GaussianMixture(one["weight"], one["mean"], root_of(one, sizes))
            for one in self.some_draws(shape[0] * shape[1])
        )
        found = np.reshape([mixture.log_density(self.points) for mixture in mixtures], (*shape, -1))
        return self._pointwise("features", found + self.log_unit, "fiber")

    def by_fiber(self, name: str) -> np.ndarray:
        """Each draw's ``bundle`` of each fitted fiber, or the cluster ``matched`` to it: (chain, draw, fiber)."""
        draws = self.groups["assignments"]
        if name in draws:
            return draws[name].values
        # Format 1 has them for whole Gaussians.
        whole = draws[{"bundle": "fused_into", "matched": "matched_to"}[name]].values
        return np.take_along_axis(whole, draws["label"].values, axis=2)

    @property
    def strays(self) -> np.ndarray:
        """Whether each fitted fiber is in no bundle."""
        fibers = self.groups["fibers"]
        return fibers.get("stray", xr.zeros_like(fibers["cluster"])).values > 0

    @cached_property
    def _features(self) -> ShapeFeatures:
        """Of the fitted fibers."""
        arrays = [self.groups["fibers"][name].values for name in ("shape", "translation", "rotation", "curves")]
        shape, translation, rotation, curves = arrays
        every = np.arange(len(shape))
        return ShapeFeatures(
            shape, translation, rotation, curves, Distinct(every, every), every, len(every), "", self.space
        )

    @cached_property
    def predictive(self) -> GaussianMixture:
        return prediction.pooled([self._mixture(draw) for draw in self.some_draws(DENSITY_DRAWS)])

    def _mixture(self, draw: Parameters) -> GaussianMixture:
        """The Gaussians of one draw that hold part of a bundle. The others would make any stray look typical."""
        sizes = np.bincount(draw["label"][~self.strays])
        kept = np.flatnonzero(sizes >= least_bundle(sizes.max()))
        weight = draw["weight"][kept]
        return GaussianMixture(weight / weight.sum(), draw["mean"][kept], root_of(draw, self.scaling.sizes)[kept])

    def predict_distinct(self, features: ShapeFeatures, seed: int, jobs: int | None) -> dict[str, np.ndarray]:
        """A fiber's chance of each cluster is that of the fitted ones nearest to it, and falls with their distance."""
        rows, components, predictive = features.distinct.first, self.scaling.components, self.predictive
        voters, fibers = np.flatnonzero(~self.strays), self.groups["fibers"]
        known, matched = counted_curves(self._features, voters, components), self.by_fiber("matched")[..., voters]
        chances = membership(matched.reshape(-1, len(voters)), int(fibers["cluster"].max()) + 1)
        levels = prediction.density_levels(predictive, np.random.default_rng(seed))

        def vote(block: slice) -> tuple[np.ndarray, ...]:
            curves = counted_curves(features, rows[block], components)
            nearest, gaps = nearest_curves(curves, known, min(VOTERS, len(known)))
            weight = 1 / (gaps**2 + 1e-12)
            votes = np.einsum("fv,fvc->fc", weight / weight.sum(axis=1, keepdims=True), chances[nearest])
            typical = prediction.typicality(predictive, self.scaling.apply(features, rows[block]), levels)
            component = fibers["component"].values[voters][nearest[:, 0]]
            return votes.argmax(axis=1), votes.max(axis=1) * closeness(gaps[:, 0]), component, typical

        columns = zip(*map_threads(vote, blocks(len(rows), 2000) or [slice(0, 0)], jobs), strict=True)
        return dict(
            zip(("cluster", "probability", "component", "typicality"), map(np.concatenate, columns), strict=True)
        )

    @property
    def answer(self) -> str:
        sure = (self.labels["probability"].dropna() >= 0.9).mean()
        answer = (
            f"The {self.settings['usable']:,} streamlines form {counted(len(self.clusters), 'bundle')}; "
            f"{sure:.0%} of them are placed with a probability of 0.9 or more."
        )
        if strays := int(self.strays.sum()):
            answer += f" {counted(strays, 'stray')} in no bundle {'is' if strays == 1 else 'are'} among the outliers."
        if self.settings["sampled"] < self.settings["distinct"]:
            answer += f" The chains ran on {self.settings['sampled']:,} fibers, and the rest were predicted."
        return answer
