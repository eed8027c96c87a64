"""The rounded-Gaussian kernel for streamline counts, in NumPy (Canale and Dunson 2011)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import log_ndtr

from bayesfiber.core.errors import InputError
from bayesfiber.curves.fitting.gaussians import Parameters, family_of, gamma_log_density
from bayesfiber.curves.sampler.atoms import Family
from bayesfiber.curves.sampler.parameters import draw_gaussians
from bayesfiber.posterior.priors import GaussianPrior

COUNT_PRIOR = GaussianPrior(scatter=0.3, mean_weight=0.05)


@dataclass(frozen=True, eq=False)
class CountKernel:
    """Counts with a normal-gamma prior that has its mean at ``centre`` and is stated in units of ``spread``.

    Both are on the scale of the ``cuts``: that of log(1 + count), or if they are even that of the count itself.
    """

    counts: np.ndarray
    prior: GaussianPrior
    centre: float
    spread: float
    cuts: str

    @classmethod
    def scaled_to(cls, counts: Any, prior: GaussianPrior, cuts: str) -> "CountKernel":
        """With the counts' own mean and standard deviation, which is never taken as under one count."""
        values = check_counts(counts)
        upper, one_count = cut_points(values, cuts)[1], np.diff(cut_points(values.mean() + 1, cuts))[0]
        return cls(values, prior, float(upper.mean()), float(max(upper.std(), one_count)), cuts)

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
        return (np.column_stack(cut_points(self.counts, self.cuts)) - self.centre) / self.spread

    def draw(self, atoms: np.ndarray, rng: Generator) -> dict[str, np.ndarray]:
        """Each cluster's ``count_mean`` and ``count_precision``, given its latent counts."""
        mean, root = draw_gaussians(self.family, atoms, rng)
        return {
            "count_mean": self.centre + self.spread * mean[:, 0],
            "count_precision": (root[:, 0, 0] / self.spread) ** 2,
        }

    def draw_latent(self, parameters: Parameters, labels: np.ndarray, rng: Generator) -> np.ndarray:
        """Each count's value before rounding, (counts, 1) in units of ``spread``, given its cluster."""
        from scipy.stats import truncnorm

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


def cut_points(counts: Any, cuts: str) -> tuple[np.ndarray, np.ndarray]:
    """The latent values above which, and up to which, each count is given."""
    lower, upper = (np.log(np.maximum(counts, 1)), np.log1p(counts)) if cuts == "log" else (counts - 1, counts)
    return np.where(counts > 0, lower, -np.inf), upper


def count_log_mass(counts: np.ndarray, parameters: Parameters, cuts: str) -> np.ndarray:
    """Of each count as (..., counts, clusters), from the nearer tail so that nothing underflows."""
    mean, root = parameters["count_mean"][..., None, :], np.sqrt(parameters["count_precision"])[..., None, :]
    lower, upper = ((edge - mean) * root for edge in cut_points(counts[:, None], cuts))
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
