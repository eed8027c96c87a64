"""Priors of the curve and count models. They are conjugate, so the fast samplers can integrate them out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, TypeVar, get_args

import numpy as np

from bayesfiber.core.errors import InputError

Model = TypeVar("Model")


@dataclass(frozen=True)
class GaussianPrior:
    """A normal-inverse-Wishart prior, centred on the data and in units of their spread.

    Attributes
    ----------
    scatter : float
        Λ₀ = scatter · I. A larger one gives fewer and broader Gaussians.
    mean_weight : float
        κ₀: how many observations the prior mean is worth.
    extra_dof : float
        ν₀ less the size of the largest block. At 2, the prior mean of that block's covariance is Λ₀.
    """

    scatter: float = 2.0
    mean_weight: float = 0.1
    extra_dof: float = 2.0

    def __post_init__(self) -> None:
        _check_positive(self)

    def dof(self, sizes: Sequence[int]) -> float:
        """ν₀, the same for every block."""
        return max(sizes) + self.extra_dof


@dataclass(frozen=True)
class GammaPrior:
    """The prior of a concentration, by shape and rate."""

    shape: float = 3.0
    rate: float = 3.0

    def __post_init__(self) -> None:
        _check_positive(self)


def from_settings(kind: type[Model], settings: Mapping[str, Any]) -> Model:
    """The model whose fields a fit's settings hold. A prior has become a mapping there.

    A field that is newer than the fit keeps its default.
    """
    given = {}
    for field in fields(kind):  # type: ignore[arg-type]
        if field.name in settings:
            priors, value = {GaussianPrior, GammaPrior} & {field.type, *get_args(field.type)}, settings[field.name]
            given[field.name] = priors.pop()(**value) if priors else value
    return kind(**given)


def precision_shapes(prior: GaussianPrior, sizes: Sequence[int]) -> np.ndarray:
    """The Gamma shape of each feature's precision in Bartlett's decomposition."""
    return (prior.dof(sizes) - np.concatenate([np.arange(size) for size in sizes])) / 2


def coupled_pairs(sizes: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns of the entries below the diagonal, within each block of features."""
    block = np.repeat(np.arange(len(sizes)), sizes)
    rows, columns = np.nonzero(np.tril(block[:, None] == block, -1))
    return rows, columns


def _check_positive(prior: GaussianPrior | GammaPrior) -> None:
    for field in fields(prior):
        if not 0 < getattr(prior, field.name) < np.inf:
            raise InputError(f"The prior's {field.name} is {getattr(prior, field.name)}. Give a positive number.")
