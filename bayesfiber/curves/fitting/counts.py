"""The rounded-Gaussian kernel for streamline counts, in NumPy (Canale and Dunson 2011)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import log_ndtr
from scipy.stats import truncnorm

from bayesfiber.core.errors import InputError
from bayesfiber.curves.fitting.gaussians import Parameters, family_of, gamma_log_density
from bayesfiber.curves.sampler.atoms import Family
from bayesfiber.curves.sampler.parameters import draw_gaussians
from bayesfiber.posterior.priors import GaussianPrior

COUNT_PRIOR = GaussianPrior(scatter=0.1, mean_weight=0.05)


@dataclass(frozen=True, eq=False)
class CountKernel:
    """Counts with a normal-gamma prior that has its mean at ``centre`` and is stated in units of ``spread``."""

    counts: np.ndarray
    prior: GaussianPrior
    centre: float
    spread: float

    @classmethod
    def scaled_to(cls, counts: Any, prior: GaussianPrior) -> "CountKernel":
        """With the counts' own mean and standard deviation, which is never taken as under one count."""
        values = check_counts(counts)
        return cls(values, prior, float(values.mean()), max(float(values.std()), 1.0))

    @property
    def precision_prior(self) -> tuple[float, float]:
        """Shape and rate."""
        return self.prior.dof([1]) / 2, self.prior.scatter * self.spread**2 / 2

    @property
    def family(self) -> Family:
        """The prior as the sampler takes it, in units of ``spread``."""
        return family_of(self.prior, [1], len(self.counts))

    @property
    def bounds(self) -> np.ndarray:
        """The interval (counts, 2) that rounds to each count, in units of ``spread``."""
        edges = np.column_stack([np.where(self.counts > 0, self.counts - 1, -np.inf), self.counts])
        return (edges - self.centre) / self.spread

    def draw(self, atoms: np.ndarray, rng: Generator) -> dict[str, np.ndarray]:
        """Each cluster's ``count_mean`` and ``count_precision``, given its latent counts."""
        mean, root = draw_gaussians(self.family, atoms, rng)
        return {
            "count_mean": self.centre + self.spread * mean[:, 0],
            "count_precision": (root[:, 0, 0] / self.spread) ** 2,
        }

    def draw_latent(self, parameters: Parameters, labels: np.ndarray, rng: Generator) -> np.ndarray:
        """Each count's value before rounding, (counts, 1) in units of ``spread``, given its cluster."""
        mean = (parameters["count_mean"][labels] - self.centre) / self.spread
        sd = parameters["count_precision"][labels] ** -0.5 / self.spread
        return truncnorm.rvs(*(self.bounds.T - mean) / sd, mean, sd, size=len(labels), random_state=rng)[:, None]

    def log_prior(self, parameters: Parameters) -> float:
        """Of ``count_mean`` and ``count_precision``."""
        precision = parameters["count_precision"]
        tight = self.prior.mean_weight * precision
        normal = (np.log(tight / (2 * np.pi)) - tight * (parameters["count_mean"] - self.centre) ** 2) / 2
        return float((gamma_log_density(precision, *self.precision_prior) + normal).sum())

    def declare(self, dim: str) -> tuple[Any, Any]:
        """The mean and standard deviation of each cluster, inside a PyMC model."""
        import pymc as pm

        precision = pm.Gamma("count_precision", *map(np.array, self.precision_prior), dims=dim)
        mean = pm.Normal("count_mean", self.centre, tau=self.prior.mean_weight * precision, dims=dim)
        return mean, precision**-0.5


def count_log_mass(counts: np.ndarray, parameters: Parameters) -> np.ndarray:
    """log P(count - 1 < y ≤ count) as (..., counts, clusters), from the nearer tail so that nothing underflows."""
    mean, root = parameters["count_mean"][..., None, :], np.sqrt(parameters["count_precision"])[..., None, :]
    counts = counts[:, None]
    lower, upper = np.where(counts > 0, counts - 1 - mean, -np.inf) * root, (counts - mean) * root
    far, near = log_ndtr(np.where(lower > 0, -upper, lower)), log_ndtr(np.where(lower > 0, -lower, upper))
    with np.errstate(divide="ignore"):
        return near + np.log(-np.expm1(far - near))


def check_counts(counts: Any) -> np.ndarray:
    """Counts as whole numbers."""
    values = np.asarray(counts, float)
    if values.ndim != 1 or len(values) == 0:
        raise InputError("There are no counts to model. Give one for each scan, as a list or a mapping.")
    if (wrong := ~np.isfinite(values) | (values < 0) | (values != np.round(values))).any():
        raise InputError(f"The count {values[wrong][0]:g} is not a number of streamlines. Give whole numbers, from 0.")
    return values.astype(np.int64)
