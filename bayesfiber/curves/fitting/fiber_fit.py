"""A fitted fiber mixture."""

from functools import cached_property

import numpy as np
import pandas as pd

from bayesfiber.core.parallel import blocks, map_threads
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.core.wording import counted
from bayesfiber.curves.fitting import prediction
from bayesfiber.curves.fitting.fit import CurveFit
from bayesfiber.curves.fitting.gaussians import Parameters, root_of
from bayesfiber.curves.fitting.prediction import GaussianMixture
from bayesfiber.posterior.partition import overlap
from bayesfiber.shape.space import ShapeFeatures

PREDICTING_DRAWS, DENSITY_DRAWS = 200, 25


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
        """Streamlines that fit no bundle well. ``typicality`` is the share of the model's own that are less likely."""
        found = self.groups["streamlines"]["typicality"].to_dataframe().reset_index()
        return found[found["typicality"] < prediction.OUTLIER_LEVEL].reset_index(drop=True)

    @cached_property
    def clusters(self) -> pd.DataFrame:
        """Each cluster's streamlines, their mean probability, and its share of fibers with a 95% interval."""
        found = self.labels.dropna().groupby("cluster")["probability"].agg(streamlines="size", mean_probability="mean")
        weight, matched = self.groups["posterior"]["weight"].values, self.groups["assignments"]["matched_to"].values
        shares = np.stack([(weight * (matched == cluster)).sum(axis=2).ravel() for cluster in found.index])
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

    @cached_property
    def predictive(self) -> GaussianMixture:
        return prediction.pooled([self._mixture(draw) for draw in self.some_draws(DENSITY_DRAWS)])

    def _mixture(self, draw: Parameters) -> GaussianMixture:
        """The occupied components of one draw. Empty ones come from the prior, and stand for nothing that was seen."""
        kept = np.unique(draw["label"])
        weight = draw["weight"][kept]
        return GaussianMixture(weight / weight.sum(), draw["mean"][kept], root_of(draw, self.scaling.sizes)[kept])

    def predict_distinct(self, features: ShapeFeatures, seed: int, jobs: int | None) -> dict[str, np.ndarray]:
        points = self.scaling.apply(features, features.distinct.first)
        reported, parts = (self.groups["fibers"][name].values for name in ("cluster", "component"))
        voters = []
        for draw in self.some_draws(PREDICTING_DRAWS):
            occupied = np.unique(draw["label"])
            # A label goes by where most of a component's fibers lie, so that every fiber gets one.
            leads = [overlap(draw["label"], reference).argmax(axis=1)[occupied] for reference in (reported, parts)]
            voters.append((self._mixture(draw), *leads, draw["matched_to"][occupied]))
        predictive = self.predictive

        def vote(block: slice) -> tuple[np.ndarray, ...]:
            rng, rows = np.random.default_rng([seed, block.start]), np.arange(block.stop - block.start)
            tallies = np.zeros((3, len(rows), max(reported.max(), parts.max()) + 2), np.int16)
            for mixture, *choices in voters:
                drawn = mixture.draw_labels(points[block], rng)
                for tally, choice in zip(tallies, choices, strict=True):
                    tally[rows, choice[drawn]] += 1
            cluster = tallies[0].argmax(axis=1)
            typical = prediction.typicality(predictive, points[block], np.random.default_rng(seed))
            return cluster, tallies[2, rows, cluster] / len(voters), tallies[1].argmax(axis=1), typical

        columns = zip(*map_threads(vote, blocks(len(points), 10_000) or [slice(0, 0)], jobs), strict=True)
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
        if self.settings["sampled"] < self.settings["distinct"]:
            answer += f" The chains ran on {self.settings['sampled']:,} fibers, and the rest were predicted."
        return answer
