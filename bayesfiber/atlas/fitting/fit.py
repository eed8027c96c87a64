"""What the fits of the multinomial and the signature mixture can both do."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesfiber.atlas.fitting.sampling import BundleDraws
from bayesfiber.atlas.profiles.connectivity import Profiles
from bayesfiber.atlas.sampler.mixture import Mixture
from bayesfiber.atlas.segmenting.classifier import Classifier
from bayesfiber.atlas.segmenting.segmentation import Segmentation
from bayesfiber.report.reported import ReportedFit


class SegmentedFit(ReportedFit):
    """A fit that keeps a ``Segmentation`` beside ArviZ's groups."""

    @property
    def segmentation(self) -> Segmentation:
        """The streamlines' labels and the bundles' summaries."""
        return Segmentation(self.groups)

    @property
    def labels(self) -> pd.DataFrame:
        """A table: streamline, bundle, probability."""
        return self.segmentation.labels

    @property
    def bundles(self) -> pd.DataFrame:
        """A table: each bundle's streamlines and its share with a 95% interval; with an atlas, its status."""
        return self.segmentation.bundles

    @property
    def members(self) -> pd.DataFrame:
        """A table of each bundle's whole streamlines: streamline, bundle, probability. Bundles may share one."""
        return self.segmentation.members


class BundleFit(SegmentedFit):
    """It also keeps the ``estimate`` that labels streamlines, and ``misfit``."""

    paged_by = "atlas.pages.bundles:fit_page"

    def predict(self, data: Profiles, *, jobs: int | None = None) -> pd.DataFrame:
        """Label other streamlines by the posterior mean, without adapting to them."""
        return self._segment([data], jobs).labels

    def with_streamlines(self, chunks: Iterable[Profiles], jobs: int | None) -> Self:
        """The fit with the segmentation of all these streamlines, of which it may have sampled only some."""
        return replace(self, groups={**self.groups, **self._segment(chunks, jobs).groups})

    def with_label_draws(self, sampled: BundleDraws, fitted: np.ndarray, support: np.ndarray | float = 1.0) -> Self:
        """Where bundles have no names, a fitted streamline's probability is its share of the relabelled draws.

        ``support`` is the probability that its label outlasts the doubt about the model's settings.
        """
        found = self.groups["streamlines"].copy(deep=True)
        found["probability"].values[fitted] = (sampled.labels == found["label"].values[fitted]).mean(axis=0)
        found["probability"].values[fitted] *= support
        return replace(self, groups={**self.groups, "streamlines": found})

    @abstractmethod
    def _segment(self, chunks: Iterable[Profiles], jobs: int | None) -> Segmentation:
        """Label streamlines by the estimate."""

    @property
    def answer(self) -> str:
        return repr(self.segmentation)


def estimate_group(mixture: Mixture, sums: np.ndarray, names: list[str]) -> xr.Dataset:
    """The posterior mean of the components. Without an atlas, those that hardly a draw uses are left out."""
    rows, log_weights = mixture.estimate(sums)
    rows = mixture.with_fixed(rows).astype(mixture.statistics.dtype)
    count = len(rows)
    if mixture.background is None and mixture.known is None:
        count = int(np.flatnonzero(sums[:, 0] >= min(0.5, sums[:, 0].max())).max()) + 1
        names = names[:count]
    return xr.Dataset(
        {
            "rows": (("component", "statistic"), rows[:count]),
            "log_weight": ("component", log_weights[:count]),
            "bundle_of": ("component", mixture.weights.bundle_of[:count]),
            "log_background": -np.inf if mixture.background is None else log_weights[-1],
            "pieces": 0 if mixture.fixed is None else len(mixture.fixed),
        },
        {"bundle": names},
    )


def classifier_of(estimate: xr.Dataset) -> Classifier:
    """From the group that ``estimate_group`` made."""
    rows, log_weight, bundle_of = (estimate[name].values for name in ("rows", "log_weight", "bundle_of"))
    return Classifier(rows, log_weight, bundle_of, float(estimate["log_background"]), int(estimate.get("pieces", 0)))


def misfit_group(observed: np.ndarray, replicated: np.ndarray) -> xr.Dataset:
    """How far streamlines lie from their components in one draw, in nats, and how far the model expects."""
    return xr.Dataset({"observed": ("checked", observed), "replicated": ("checked", replicated)})
