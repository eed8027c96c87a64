"""A fitted count mixture."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp, softmax

from bayesfiber.core.subsets import spread
from bayesfiber.core.wording import counted
from bayesfiber.curves.fitting.count_problem import Counts, count_log_joint
from bayesfiber.curves.fitting.counts import check_counts
from bayesfiber.curves.fitting.scored import ScoredFit
from bayesfiber.posterior.partition import coclustering, item_probabilities

SUMMARY_DRAWS = 400


class CountFit(ScoredFit):
    """Clusters of scans by count, and the distribution of counts."""

    kind = "count_mixture"
    paged_by = "curves.pages.counts:count_page"

    @property
    def labels(self) -> pd.DataFrame:
        """A row for each scan: ``scan``, ``cluster``, ``probability`` and its ``count``."""
        cluster, counts = self.groups["assignments"]["cluster"], self.groups["observed_data"]["count"]
        probability = item_probabilities(cluster.values, self._label_draws)
        return cluster.to_dataframe().reset_index().assign(probability=probability, count=counts.values)

    @property
    def coclustering(self) -> pd.DataFrame:
        """The probability that each two scans share a cluster."""
        names = self.groups["assignments"]["scan"].values
        return pd.DataFrame(coclustering(self._label_draws), names, names)

    @property
    def cluster_count(self) -> pd.Series:
        """The posterior probability of each number of clusters."""
        return self.distribution_of("clusters")

    def pmf(self, counts: Counts | None = None) -> pd.DataFrame:
        """The posterior mean ``probability`` of each ``count``, with a 95% band from ``low`` to ``high``.

        By default, at up to 400 counts that span those observed.
        """
        if counts is None:
            seen = self.groups["observed_data"]["count"].values
            margin = max(np.ptp(seen) / 4, 5)
            ends = max(seen.min() - margin, 0) + 1, seen.max() + margin + 1
            counts = np.unique((np.geomspace if self.cuts == "log" else np.linspace)(*ends, 400).round()) - 1
        values = check_counts(pd.Series(counts))
        mass = np.exp(self._log_joint(values)).sum(axis=2)
        low, high = np.quantile(mass, [0.025, 0.975], axis=0)
        return pd.DataFrame({"count": values, "probability": mass.mean(axis=0), "low": low, "high": high})

    def predict(self, counts: Counts) -> pd.DataFrame:
        """The most probable reported ``cluster`` of new counts, with its ``probability``."""
        named = pd.Series(counts)
        reported = int(self.groups["assignments"]["cluster"].max()) + 1
        chances = softmax(self._log_joint(check_counts(named)), axis=2).mean(axis=0)[:, :reported]
        return pd.DataFrame(
            {"scan": named.index, "cluster": chances.argmax(axis=1), "probability": chances.max(axis=1)}
        )

    def log_likelihood(self) -> xr.DataArray:
        """The log probability of each scan's count."""
        draws = {str(name): values.values for name, values in self.groups["posterior"].items()}
        values, position = np.unique(self.groups["observed_data"]["count"].values, return_inverse=True)
        each = [logsumexp(count_log_joint(value[None], draws, self.cuts), axis=3) for value in values]
        return self._pointwise("count", np.concatenate(each, axis=2)[..., position], "scan")

    @property
    def cuts(self) -> str:
        """Format 1 had only even ones."""
        return self.settings.get("cuts", "even")

    @property
    def _label_draws(self) -> np.ndarray:
        labels = self.groups["assignments"]["label"].values
        return labels.reshape(-1, labels.shape[2])

    def _log_joint(self, counts: np.ndarray) -> np.ndarray:
        posterior = self.groups["posterior"]
        draws = {
            name: spread(posterior[name].values.reshape(-1, posterior.sizes["cluster"]), SUMMARY_DRAWS)
            for name in ("weight", "count_mean", "count_precision")
        }
        return count_log_joint(counts, draws, self.cuts)

    @property
    def answer(self) -> str:
        cluster = self.groups["assignments"]["cluster"]
        return f"By their counts, the {len(cluster)} scans fall into {counted(int(cluster.max()) + 1, 'cluster')}."
