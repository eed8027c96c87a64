"""Priors of the curve and count models. They are conjugate, so the fast samplers can integrate them out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from types import SimpleNamespace
from typing import Any

import numpy as np

from bayesfiber.core.errors import InputError

WEIGHTS, CUTS = ("dirichlet", "sticks"), ("log", "even")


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

    Examples
    --------
    >>> bf.FiberMixture(prior=bf.GaussianPrior(scatter=4.0, extra_dof=17.0))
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
    """The prior of a concentration, by shape and rate.

    Examples
    --------
    >>> bf.CountMixture(concentration=bf.GammaPrior(shape=1, rate=2))
    """

    shape: float = 3.0
    rate: float = 3.0

    def __post_init__(self) -> None:
        _check_positive(self)


def from_settings(settings: Mapping[str, Any]) -> SimpleNamespace:
    """A fit's settings as attributes, like its model's. A prior has become a mapping there."""
    kinds = {frozenset(field.name for field in fields(kind)): kind for kind in (GaussianPrior, GammaPrior)}
    priors = {name: kinds.get(frozenset(value)) for name, value in settings.items() if isinstance(value, Mapping)}
    return SimpleNamespace(**{**settings, **{name: kind(**settings[name]) for name, kind in priors.items() if kind}})


def check_choices(**choices: tuple[str, Sequence[str]]) -> None:
    """Refuse a setting that is none of its words. Each keyword gives the value, and the words."""
    for name, (value, words) in choices.items():
        if value not in words:
            raise InputError(f"{name} is {value!r}. Choose {' or '.join(words)}.")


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
