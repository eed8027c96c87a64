"""What the fits of the fiber mixture and the nested mixture have in common."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from bayesfiber.core.subsets import spread
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.curves.fitting.gaussians import Parameters
from bayesfiber.curves.fitting.problem import Settings
from bayesfiber.curves.fitting.scaling import Scaling
from bayesfiber.curves.fitting.scored import ScoredFit
from bayesfiber.posterior.priors import from_settings
from bayesfiber.shape.features import COMPONENTS
from bayesfiber.shape.space import ShapeSpace

# What the settings of format 1 leave unsaid.
FORMAT_1 = {"temperatures": 1, "fusion": None, "weights": "dirichlet", "cuts": "even", "z_scores": False, "subset": 0}


class CurveFit(ScoredFit):
    """Has the groups ``assignments`` (labels by draw), ``fibers`` (those fitted), ``scaling`` and ``space``."""

    @cached_property
    def space(self) -> ShapeSpace:
        """The shape space that new streamlines must be transformed with."""
        return ShapeSpace.from_dataset(self.groups["space"])

    @cached_property
    def scaling(self) -> Scaling:
        return Scaling.from_dataset(self.groups["scaling"])

    @cached_property
    def points(self) -> np.ndarray:
        """The scaled features of the fitted fibers."""
        fibers, scaling = self.groups["fibers"], self.scaling
        return (np.hstack([fibers[name].values for name in scaling.components]) - scaling.centre) / scaling.scale

    def model_with(self, **changes: Any) -> Settings:
        """The settings that it was fitted with, as a problem reads them."""
        return from_settings({**FORMAT_1, **self.settings, **changes})

    def some_draws(self, limit: int) -> list[Parameters]:
        """The parameters and labels of at most ``limit`` evenly spaced draws."""
        arrays = {
            str(name): values.values.reshape(-1, *values.shape[2:])
            for group in ("posterior", "assignments")
            for name, values in self.groups[group].data_vars.items()
        }
        positions = spread(np.arange(len(arrays["weight"])), limit)
        return [{name: values[at] for name, values in arrays.items()} for at in positions]

    @property
    def log_unit(self) -> float:
        """What a scaled fiber's log density gains in mm and radians."""
        return -float(np.log(self.scaling.scale).sum())

    def curves_from(self, points: np.ndarray) -> Tractogram:
        """Scaled points as streamlines. A component that the model leaves out comes from the nearest real fiber."""
        nearest = KDTree(self.points).query(points)[1]
        parts = {name: self.groups["fibers"][name].values[nearest] for name in COMPONENTS} | self.scaling.undo(points)
        return Tractogram.from_streamlines(self.space.rebuild(**parts), "fibers drawn from the posterior")
