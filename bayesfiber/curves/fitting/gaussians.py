"""Gaussians under the declarations' names, and their prior densities."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy.special import gammaln

from bayesfiber.curves.fitting.scaling import Scaling
from bayesfiber.curves.sampler.atoms import Family, make_family
from bayesfiber.posterior.priors import GaussianPrior, coupled_pairs, precision_shapes

Parameters = Mapping[str, Any]
"""One draw: arrays under the declaration's names."""

_pairs = cache(coupled_pairs)


def family_of(prior: GaussianPrior, sizes: Sequence[int], points: int) -> Family:
    """The prior as the sampler takes it."""
    return make_family(sizes, prior.mean_weight, prior.dof(sizes), prior.scatter, points)


def feature_coords(scaling: Scaling) -> dict[str, list[str]]:
    """The coordinates ``feature`` and, if any features are coupled, ``pair``."""
    names = scaling.names
    pairs = [f"{names[row]}:{names[column]}" for row, column in zip(*_pairs(scaling.sizes), strict=True)]
    return {"feature": names} | ({"pair": pairs} if pairs else {})


def gaussian_dims(sizes: tuple[int, ...], *leading: str) -> dict[str, tuple[str, ...]]:
    """The dims of what ``pack`` gives."""
    coupling = {"coupling": (*leading, "pair")} if max(sizes) > 1 else {}
    return {"precision": (*leading, "feature"), **coupling, "mean": (*leading, "feature")}


def pack(mean: np.ndarray, root: np.ndarray, sizes: tuple[int, ...]) -> dict[str, np.ndarray]:
    """Means and roots as ``mean``, ``precision`` and ``coupling``."""
    coupling = {"coupling": root[..., *_pairs(sizes)]} if max(sizes) > 1 else {}
    return {"mean": mean, "precision": np.diagonal(root, axis1=-2, axis2=-1) ** 2, **coupling}


def root_of(parameters: Parameters, sizes: tuple[int, ...]) -> np.ndarray:
    """The inverse of ``pack``, for the roots."""
    root = np.sqrt(parameters["precision"])[..., None] * np.eye(sum(sizes))
    if max(sizes) > 1:
        root[..., *_pairs(sizes)] = parameters["coupling"]
    return root


def gaussians_log_prior(parameters: Parameters, prior: GaussianPrior, sizes: tuple[int, ...]) -> float:
    """Of ``mean``, ``precision`` and ``coupling`` together."""
    precision, coupling = parameters["precision"], parameters.get("coupling", np.zeros(0))
    whitened = np.einsum("...i,...ij->...j", parameters["mean"], root_of(parameters, sizes))
    return float(
        gamma_log_density(precision, precision_shapes(prior, sizes), prior.scatter / 2).sum()
        + (np.log(prior.scatter / (2 * np.pi)) - prior.scatter * coupling**2).sum() / 2
        + (np.log(prior.mean_weight * precision / (2 * np.pi)) - prior.mean_weight * whitened**2).sum() / 2
    )


def dirichlet_log_density(weight: np.ndarray, concentration: float) -> float:
    """Of all rows of weights (..., slots), under the symmetric Dirichlet."""
    share, rows = concentration / weight.shape[-1], weight.size // weight.shape[-1]
    return float(rows * gammaln(concentration) - weight.size * gammaln(share) + (share - 1) * np.log(weight).sum())


def gamma_log_density(value: Any, shape: Any, rate: Any) -> Any:
    """By shape and rate."""
    return shape * np.log(rate) - gammaln(shape) + (shape - 1) * np.log(value) - rate * value


def draw_points(mean: np.ndarray, root: np.ndarray, labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A random point from the Gaussian that each label names."""
    noise = rng.standard_normal((len(labels), mean.shape[-1], 1))
    return mean[labels] + np.linalg.solve(root[labels].swapaxes(1, 2), noise)[..., 0]
