"""The posterior predictive distribution of fibers: how typical a fiber is, and what new ones look like."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.random import Generator

from bayesfiber.core.errors import InputError
from bayesfiber.curves.fitting.gaussians import draw_points
from bayesfiber.curves.sampler.parameters import evaluate_mixture
from bayesfiber.shape.space import ShapeFeatures, ShapeSpace

OUTLIER_LEVEL = 0.01
"""A fiber is an outlier if fewer than this share of the model's own fibers lie where the density is lower."""


class GaussianMixture(NamedTuple):
    """Gaussians with weights that sum to one."""

    weight: np.ndarray
    mean: np.ndarray
    root: np.ndarray

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """At each point."""
        return evaluate_mixture(points, *self)[0]

    def draw_labels(self, points: np.ndarray, rng: Generator) -> np.ndarray:
        """A random component for each point, given where it lies."""
        return evaluate_mixture(points, self.weight, self.mean, self.root, rng)[1]

    def draw(self, count: int, rng: Generator) -> np.ndarray:
        """Random points."""
        return draw_points(self.mean, self.root, rng.choice(len(self.weight), count, p=self.weight), rng)


def by_cluster(weight: np.ndarray, mean: np.ndarray, root: np.ndarray) -> list[GaussianMixture]:
    """A mixture for each row of weights, over its own Gaussians or over shared ones."""
    if mean.ndim == 2:
        return [GaussianMixture(row, mean, root) for row in weight]
    return [GaussianMixture(*arrays) for arrays in zip(weight, mean, root, strict=True)]


def pooled(mixtures: Sequence[GaussianMixture]) -> GaussianMixture:
    """The mean of several mixtures."""
    weight, mean, root = (np.concatenate(arrays) for arrays in zip(*mixtures, strict=True))
    return GaussianMixture(weight / weight.sum(), mean, root)


def density_levels(predictive: GaussianMixture, rng: Generator) -> np.ndarray:
    """The log densities of some of the model's own points, in order."""
    return np.sort(predictive.log_density(predictive.draw(4000, rng)))


def typicality(predictive: GaussianMixture, points: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """For each point, the share of the ``density_levels`` that are below its own."""
    return np.searchsorted(levels, predictive.log_density(points)) / len(levels)


def describe_fibers(parts: Sequence[tuple[ShapeFeatures, np.ndarray]]) -> xr.Dataset:
    """The three components and the coarse curve of some rows of each set of features, to store with a fit."""
    dims = {"shape": ("mode",), "translation": ("axis",), "rotation": ("axis",), "curves": ("node", "axis")}
    return xr.Dataset(
        {
            name: (("fiber", *inner), np.concatenate([getattr(features, name)[rows] for features, rows in parts]))
            for name, inner in dims.items()
        }
    )


def check_same_shape_space(features: ShapeFeatures, space: ShapeSpace) -> None:
    """Refuse features whose numbers mean something else."""
    if not features.space.same_as(space):
        raise InputError(
            f"The features of {features.name} come from another shape space. Transform all streamlines with one "
            "space; a fit's own is fit.space."
        )
