"""A fitted nested mixture."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayesfiber.core.errors import InputError
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.core.wording import counted
from bayesfiber.curves.fitting import prediction
from bayesfiber.curves.fitting.counts import CountKernel, check_counts
from bayesfiber.curves.fitting.energy import energy_distances
from bayesfiber.curves.fitting.fit import CurveFit
from bayesfiber.curves.fitting.nested_problem import NestedProblem
from bayesfiber.curves.fitting.own_mixtures import OwnMixtures, draw_own_mixtures
from bayesfiber.curves.fitting.placement import placement_probabilities
from bayesfiber.curves.fitting.prediction import GaussianMixture
from bayesfiber.curves.fitting.unsampled import Unsampled
from bayesfiber.curves.scans import MAX_FIBERS, subsample
from bayesfiber.posterior.priors import from_settings

DISTANCE_DRAWS, DENSITY_DRAWS, PLACING_DRAWS = 100, 10, 40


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

    @property
    def distances(self) -> pd.DataFrame:
        """The posterior mean energy distance between scans, in scaled features; NaN for an empty scan."""
        filled, mean = self.groups["scans"]["fibers"].values > 0, self._distances_by_chain.mean(axis=0)
        return pd.DataFrame(np.where(np.outer(filled, filled), mean, np.nan), self._names, self._names)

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
        """Place new scans, one at a time. They must lie in the space of the fitted ones.

        Gives ``scan``, its most probable ``cluster`` (empty if that is a new one) with its ``probability``, the
        probability of a ``new_cluster``, and the share of its fibers that are ``outliers`` to all fitted scans.
        """
        model = from_settings({"temperatures": 1, **self.settings, "max_clusters": self.settings["max_clusters"] + 1})
        scans, rng = self.groups["scans"], np.random.default_rng(seed)
        known = np.split(self.points, np.cumsum(scans["fibers"].values)[:-1])
        kernel = CountKernel.scaled_to(scans["count"].values, model.count_prior)
        draws, rows = self.some_draws(PLACING_DRAWS), []
        # With more fibers than the fitted scans were allowed, a scan would too readily get a cluster of its own.
        most = max(int(scans["fibers"].max()), 0 if self.unsampled else MAX_FIBERS)
        for name, tracts in new.items():
            features = self.space.transform(subsample(tracts, most))
            points = self.scaling.apply(features, features.distinct.first)
            every_count = replace(kernel, counts=check_counts([*kernel.counts, (counts or {}).get(name, len(tracts))]))
            problem = NestedProblem(model, [*self._names, name], [*known, points], every_count, self.scaling)
            chances = placement_probabilities(problem, draws, scans["cluster"].values, rng)
            unusual = prediction.typicality(self.predictive(), points, rng) < prediction.OUTLIER_LEVEL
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

    @cached_property
    def _own(self) -> list[OwnMixtures]:
        rng, sizes = np.random.default_rng(self.settings["sampling"]["seed"]), self.scaling.sizes
        draws, points, owner = self.some_draws(DISTANCE_DRAWS), self.points, self.owner
        if rest := self.unsampled:
            points, owner = np.concatenate([points, rest.points]), np.concatenate([owner, rest.scan])
            draws = [{**draw, "fiber_label": rest.all_labels(draw, sizes, rng)} for draw in draws]
        return [draw_own_mixtures(draw, points, owner, sizes, rng) for draw in draws]

    @cached_property
    def _distances_by_chain(self) -> np.ndarray:
        rng, chains = np.random.default_rng(self.settings["sampling"]["seed"]), self.groups["posterior"].sizes["chain"]
        by_chain = np.array_split(np.arange(len(self._own)), min(chains, len(self._own)))
        count = len(self._names)
        distances = np.zeros((len(by_chain), count, count))
        for chain, positions in enumerate(by_chain):
            for at in positions:
                scan, weight, mean, root = self._own[at]
                distances[chain] += energy_distances(scan, weight, mean, root, count, rng) / len(positions)
        return distances

    def distance_agreement(self) -> float:
        """The least correlation between two chains' distances; NaN with one chain, or under three scans."""
        filled = np.flatnonzero(self.groups["scans"]["fibers"].values)
        if len(filled) < 3 or len(self._distances_by_chain) < 2:
            return np.nan
        first, second = filled[np.array(np.triu_indices(len(filled), 1))]
        return float(np.corrcoef(self._distances_by_chain[:, first, second]).min())

    def predictive(self, scans: Sequence[str] | None = None) -> GaussianMixture:
        """The mean distribution of the named scans."""
        positions = pd.Index(self._names).get_indexer(self._names if scans is None else list(scans))
        if (positions < 0).any() or not np.isin(positions, self.owner).any():
            raise InputError(f"The fit holds no fibers of the scans {scans}. Choose from fit.labels.")
        return prediction.pooled([own.of(positions) for own in self._own[:: max(1, len(self._own) // DENSITY_DRAWS)]])

    @property
    def answer(self) -> str:
        labels = self.labels
        sure = int((labels["probability"] >= 0.9).sum())
        return (
            f"The {len(labels)} scans fall into {counted(labels['cluster'].nunique(), 'cluster')}; "
            f"{sure} of them are placed with a probability of 0.9 or more."
        )
