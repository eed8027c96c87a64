"""A fitted nested mixture."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from bayesfiber.core.errors import InputError
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.core.wording import counted
from bayesfiber.curves.distances import scan_distances
from bayesfiber.curves.fitting import prediction
from bayesfiber.curves.fitting.counts import CountKernel, check_counts
from bayesfiber.curves.fitting.fit import CurveFit
from bayesfiber.curves.fitting.nested_problem import NestedProblem
from bayesfiber.curves.fitting.own_mixtures import OwnMixtures, draw_own_mixtures
from bayesfiber.curves.fitting.placement import placement_probabilities
from bayesfiber.curves.fitting.prediction import GaussianMixture
from bayesfiber.curves.fitting.sensitivity import changed_settings, sensitivity_table
from bayesfiber.curves.fitting.unsampled import Unsampled
from bayesfiber.curves.pose import Registration, pose_curves
from bayesfiber.curves.scans import MAX_FIBERS, subsample

DENSITY_DRAWS, PLACING_DRAWS = 10, 40


class NestedFit(CurveFit):
    """Which scans are alike, with its uncertainty."""

    kind = "nested_mixture"
    paged_by = "curves.pages.compare:compare_page"

    @property
    def labels(self) -> pd.DataFrame:
        """Each ``scan`` with its ``cluster``, ``probability``, ``count``, and the ``fibers`` that were fitted."""
        return self.groups["scans"][["cluster", "probability", "count", "fibers"]].to_dataframe().reset_index()

    @property
    def coclustering(self) -> pd.DataFrame:
        """The probability that each two scans share a cluster."""
        return pd.DataFrame(self.groups["scans"]["coclustering"].values, self._names, self._names)

    @property
    def cluster_count(self) -> pd.Series:
        """The posterior probability of each number of clusters."""
        return self.distribution_of("clusters")

    @cached_property
    def distances(self) -> pd.DataFrame:
        """The unbiased energy distance between scans' curves, in units of the spread of fibers within a scan.

        Two samples of one bundle are at 0 on average, whatever their sizes. A scan with under two fibers has NaN.
        """
        if "distance" in self.groups["scans"]:
            distances = self.groups["scans"]["distance"].values
        else:
            distances = scan_distances(list(self.curves.values()), self.registration.method)
        return pd.DataFrame(distances, self._names, self._names)

    @cached_property
    def curves(self) -> dict[str, np.ndarray]:
        """Each scan's fibers (fibers, nodes, 3), in the common space. Format 1 has the sampled ones."""
        stored = self.groups.get("curves") or self.groups["fibers"].assign(size=self.groups["scans"]["fibers"])
        return dict(
            zip(self._names, np.split(stored["curves"].values, stored["size"].values.cumsum()[:-1]), strict=True)
        )

    @cached_property
    def registration(self) -> Registration:
        """How the scans were brought into one space."""
        stored = self.groups.get("registration")
        return Registration("none") if stored is None else Registration.from_dataset(stored)

    @property
    def shares(self) -> pd.DataFrame:
        """With shared atoms, each scan's ``share`` of each ``sub_bundle``, with a 95% interval."""
        if "share" not in self.groups["scans"]:
            raise InputError(
                "Only shared atoms are the same in every scan. Fit with shared_atoms=True (--shared-atoms)."
            )
        share = self.groups["scans"]["share"]
        low, high = np.quantile(share.values, [0.025, 0.975], axis=0)
        return share.mean("sample").to_dataframe().reset_index().assign(low=low.ravel(), high=high.ravel())

    def predict(
        self, new: Mapping[str, Tractogram], *, counts: Mapping[str, int] | None = None, seed: int = 0
    ) -> pd.DataFrame:
        """Place new scans, one at a time. Each is first registered as the fitted ones were.

        Gives ``scan``, its most probable ``cluster`` (empty if that is a new one) with its ``probability``, the
        probability of a ``new_cluster``, and the share of its fibers that are ``outliers`` to all fitted scans.
        """
        model = self.model_with(max_clusters=self.settings["max_clusters"] + 1)
        scans, rng = self.groups["scans"], np.random.default_rng(seed)
        known, kernel = self._points_by_scan, self._count_kernel
        draws, rows = self.some_draws(PLACING_DRAWS), []
        levels = prediction.density_levels(predictive := self.predictive(), rng)
        # With more fibers than the fitted scans were allowed, a scan would too readily get a cluster of its own.
        most = max(int(scans["fibers"].max()), 0 if self.unsampled else MAX_FIBERS)
        for name, tracts in new.items():
            kept = subsample(tracts, most)
            features = self.space.transform(kept.transformed(self.registration.motions([pose_curves(kept)])[0]))
            distances = scan_distances([*self.curves.values(), features.curves], self.registration.method)
            points = self.scaling.apply(features, features.distinct.first)
            every_count = replace(kernel, counts=check_counts([*kernel.counts, (counts or {}).get(name, len(tracts))]))
            problem = NestedProblem(
                model, [*self._names, name], [*known, points], every_count, self.scaling, None, distances
            )
            chances = placement_probabilities(problem, draws, scans["cluster"].values, rng)
            unusual = prediction.typicality(predictive, points, levels) < prediction.OUTLIER_LEVEL
            best = int(chances.argmax())
            cluster = best if best < len(chances) - 1 else None
            rows.append((name, cluster, chances[best], chances[-1], unusual.mean() if len(points) else np.nan))
        columns = ["scan", "cluster", "probability", "new_cluster", "outliers"]
        return pd.DataFrame(rows, columns=columns).astype({"cluster": "Int64"})

    def draw_fibers(self, count: int = 200, *, scans: Sequence[str] | None = None, seed: int = 0) -> Tractogram:
        """New streamlines from the posterior predictive distribution of some scans, or of all."""
        return self.curves_from(self.predictive(scans).draw(count, np.random.default_rng(seed)))

    @property
    def _names(self) -> list[str]:
        return self.groups["scans"]["scan"].values.tolist()

    @cached_property
    def owner(self) -> np.ndarray:
        """The scan of each pooled fiber."""
        return np.repeat(np.arange(len(self._names)), self.groups["scans"]["fibers"].values)

    @property
    def unsampled(self) -> Unsampled | None:
        return Unsampled.from_dataset(self.groups["unsampled"]) if "unsampled" in self.groups else None

    def sensitivity(self, *, seed: int = 0, jobs: int | None = None) -> pd.DataFrame:
        """Refit the scans briefly, under other settings and on every other fiber.

        For each ``change``: the number of ``clusters``; the ``adjusted_rand`` index against this fit's; and
        ``sure_moved``, the share of the scans placed at 0.9 or more that change cluster.
        """
        scans, method = self.groups["scans"], self.registration.method

        def trial(changes: dict[str, Any], kept: slice = slice(None)) -> tuple[NestedProblem, np.ndarray]:
            points, model = [one[kept] for one in self._points_by_scan], self.model_with(**changes)
            distances = scan_distances([one[kept] for one in self.curves.values()], method)
            problem = NestedProblem(model, self._names, points, self._count_kernel, self.scaling, None, distances)
            return problem, np.arange(len(points))

        trials = {name: partial(trial, one) for name, one in changed_settings(self.model_with()).items()}
        trials["half of the fibers"] = partial(trial, {}, slice(0, None, 2))
        return sensitivity_table(trials, "fused", scans["cluster"].values, scans["probability"].values, seed, jobs)

    def log_likelihood(self) -> xr.DataArray:
        """Of each scan's sampled fibers, in mm and radians, with its count if that is modelled; none if empty."""
        model, posterior = self.model_with(), self.groups["posterior"]
        problem = NestedProblem(model, self._names, self._points_by_scan, self._count_kernel, self.scaling)
        shape, fibers = (posterior.sizes["chain"], posterior.sizes["draw"]), self.groups["scans"]["fibers"].values
        each = [logsumexp(problem.scan_log_joint(draw), axis=1) for draw in self.some_draws(shape[0] * shape[1])]
        found = self._pointwise("features", np.reshape(each, (*shape, -1)) + fibers * self.log_unit, "scan")
        return found.isel(scan=(fibers > 0) | model.counts)

    @property
    def _points_by_scan(self) -> list[np.ndarray]:
        return np.split(self.points, np.cumsum(self.groups["scans"]["fibers"].values)[:-1])

    @property
    def _count_kernel(self) -> CountKernel:
        model = self.model_with()
        return CountKernel.scaled_to(self.groups["scans"]["count"].values, model.count_prior, model.cuts)

    @cached_property
    def _own(self) -> list[OwnMixtures]:
        rng, sizes = np.random.default_rng(self.settings["sampling"]["seed"]), self.scaling.sizes
        draws, points, owner = self.some_draws(DENSITY_DRAWS), self.points, self.owner
        if rest := self.unsampled:
            points, owner = np.concatenate([points, rest.points]), np.concatenate([owner, rest.scan])
            draws = [{**draw, "fiber_label": rest.all_labels(draw, sizes, rng)} for draw in draws]
        return [draw_own_mixtures(draw, points, owner, sizes, rng) for draw in draws]

    def predictive(self, scans: Sequence[str] | None = None) -> GaussianMixture:
        """The mean distribution of the named scans."""
        positions = pd.Index(self._names).get_indexer(self._names if scans is None else list(scans))
        if (positions < 0).any() or not np.isin(positions, self.owner).any():
            raise InputError(f"The fit holds no fibers of the scans {scans}. Choose from fit.labels.")
        return prediction.pooled([own.of(positions) for own in self._own])

    @property
    def answer(self) -> str:
        labels = self.labels
        sure = int((labels["probability"] >= 0.9).sum())
        return (
            f"The {len(labels)} scans fall into {counted(labels['cluster'].nunique(), 'cluster')}; "
            f"{sure} of them are placed with a probability of 0.9 or more."
        )
