"""Fits that ArviZ can score and compare as they are."""

from abc import abstractmethod
from typing import Any

import numpy as np
import xarray as xr

from bayesfiber.posterior.generations import import_arviz, to_inference_data
from bayesfiber.report.reported import ReportedFit


class ScoredFit(ReportedFit):
    """Knows the density of each observation in each draw."""

    @property
    def monitored(self) -> xr.Dataset:
        """The quantities that are diagnosed, as numbers: ArviZ cannot plot a boolean."""
        return self.groups["monitored"].map(lambda values: values.astype(np.int8) if values.dtype == bool else values)

    @abstractmethod
    def log_likelihood(self) -> xr.DataArray:
        """(chain, draw, observation), in the data's own units whatever the model scaled them by."""

    def loo(self, **options: Any) -> Any:
        """Leave-one-out cross-validation by ``az.loo``, which takes the ``options``.

        Densities are in the data's own units, so ``az.compare({"a": a.loo(), "b": b.loo()})`` is valid for any two
        fits of the same observations.
        """
        groups = {"posterior": self.groups["posterior"], "log_likelihood": self.log_likelihood().to_dataset()}
        return import_arviz().loo(to_inference_data(groups), **{"pointwise": True, **options})

    def _pointwise(self, name: str, values: np.ndarray, unit: str) -> xr.DataArray:
        coords = {dim: self.groups["posterior"][dim].values for dim in ("chain", "draw")}
        coords[unit] = self.groups["observed_data"][unit].values
        return xr.DataArray(values, coords, tuple(coords), name)
