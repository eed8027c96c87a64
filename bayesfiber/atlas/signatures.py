"""The logistic-normal mixture of Tunç et al. 2013: a Gaussian mixture of streamlines' log odds."""

from dataclasses import KW_ONLY, asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesfiber.atlas.fitting.fit import estimate_group, misfit_group
from bayesfiber.atlas.fitting.sampling import BundleProblem, gather_draws
from bayesfiber.atlas.fitting.signature_fit import SignatureFit, projected
from bayesfiber.atlas.fitting.slots import Slots, check_bundle_counts, fitted_positions, slots_for
from bayesfiber.atlas.profiles.connectivity import Profiles
from bayesfiber.atlas.sampler.families import Gaussians
from bayesfiber.atlas.sampler.mixture import Mixture
from bayesfiber.core.errors import InputError
from bayesfiber.posterior.driver import Model, Sampled
from bayesfiber.posterior.priors import GaussianPrior

if TYPE_CHECKING:
    import pymc as pm


@dataclass(frozen=True)
class SignatureMixture(Model[Profiles, SignatureFit]):
    """Log odds follow Σⱼ λⱼ Normal(μⱼ, Σⱼ), on their first principal axes, with each Σⱼ shrunk to a sphere.

    A prior over regions shifts all log odds alike, so it changes nothing here.

    Parameters
    ----------
    bundles, max_bundles
        The number of bundles, or the most that may be inferred.
    dimensions
        How many principal axes to keep. Their mean variance is scaled to 1.
    prior
        The shrinkage: by default each covariance is drawn to 0.1 times the identity, as by 30 streamlines.

    Examples
    --------
    >>> bf.SignatureMixture().fit(profiles, seed=1).labels
    """

    _: KW_ONLY
    bundles: int | None = None
    max_bundles: int = 200
    dimensions: int = 12
    prior: GaussianPrior = GaussianPrior(scatter=3.0, mean_weight=0.1, extra_dof=31.0)

    def __post_init__(self) -> None:
        check_bundle_counts(self.bundles, self.max_bundles)
        if not 2 <= self.dimensions <= 40:
            raise InputError(f"dimensions is {self.dimensions}. Give 2 to 40.")

    def build(self, data: Profiles, labels: np.ndarray | None = None) -> "pm.Model":
        """Declare the model. ``weight`` is λ and ``mean`` is μ; ``precision`` and ``coupling`` make Σ⁻¹."""
        import pymc as pm

        from bayesfiber.posterior.distributions import declare_gaussians, gaussian_mixture

        slots = slots_for(data, labels, self.bundles, self.max_bundles)
        features = projected(slots.data, self._basis(slots.data))
        with pm.Model(coords=_coords(slots, features)) as model:
            weight = pm.Dirichlet("weight", slots.weights.bundle, dims="bundle")
            mean, root = declare_gaussians(self.prior, [features.shape[1]], dims=("bundle",))
            if slots.known is not None:
                # Not quite zero, whose logarithm has no gradient.
                weight = weight * np.maximum(np.eye(len(slots.names))[slots.known], 1e-250)
            gaussian_mixture("log_odds", weight, mean, root, observed=features, dims=("streamline", "feature"))
        return model

    def meet(self, data: Profiles, labels: np.ndarray | None = None) -> "SignatureProblem":
        slots = slots_for(data, labels, self.bundles, self.max_bundles)
        basis = self._basis(slots.data)
        features = projected(slots.data, basis)
        size, coords = features.shape[1], _coords(slots, features)
        family = Gaussians(size, self.prior.scatter, self.prior.mean_weight, self.prior.dof([size]))
        mixture = Mixture(Gaussians.statistics(features), family, slots.weights, known=slots.known)
        inner = {"weight": (), "mean": ("feature",), "precision": ("feature",), "coupling": ("pair",)}
        dims = {name: ("bundle", *rest) for name, rest in inner.items()}
        places = features if labels is None else None
        return SignatureProblem(mixture, dims, coords, places, self.bundles is not None, basis=basis, family=family)

    def summarise(self, problem: "SignatureProblem", data: Profiles, run: Sampled) -> SignatureFit:
        mixture, coords, size = problem.mixture, problem.coords, problem.family.size
        features, named, sampled = (
            mixture.statistics[:, 1 : 1 + size],
            problem.places is None,
            gather_draws(problem, run),
        )
        observed = {"log_odds": (("streamline", "feature"), features)}
        groups = sampled.groups | {
            "observed_data": xr.Dataset(observed, {dim: coords[dim] for dim in ("streamline", "feature")}),
            "estimate": estimate_group(mixture, sampled.sums, coords["bundle"]),
            "basis": problem.basis,
            "misfit": _misfit(mixture, problem.family, sampled.labels[-1].astype(np.int32), run.sampling.seed),
        }
        settings = asdict(self) | {"dimensions": size, "labelled": named, "sampling": sampled.record}
        fit = SignatureFit(groups, settings).with_streamlines([data], run.sampling.jobs)
        return fit if named else fit.with_label_draws(sampled, fitted_positions(data))

    def _basis(self, data: Profiles) -> xr.Dataset:
        centre = data.log_odds.mean(axis=0, dtype=float)
        centred = data.log_odds - centre
        variances, axes = np.linalg.eigh(centred.T @ centred / len(centred))
        variances, axes = variances[::-1][: self.dimensions], axes[:, ::-1][:, : self.dimensions]
        signs = np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(axes.shape[1])])
        scaled = axes * signs / np.sqrt(max(variances.mean(), 1e-12))
        arrays = {"centre": ("region", centre), "axes": (("region", "feature"), scaled)}
        return xr.Dataset(arrays, {"region": list(data.regions.names)})


@dataclass(eq=False, kw_only=True)
class SignatureProblem(BundleProblem):
    """With the principal axes that its features lie on."""

    basis: xr.Dataset
    family: Gaussians


def _coords(slots: Slots, features: np.ndarray) -> dict[str, Any]:
    size = features.shape[1]
    pairs = np.arange(size * (size - 1) // 2)
    return {"streamline": slots.data.index, "bundle": slots.names, "feature": np.arange(size), "pair": pairs}


def _misfit(mixture: Mixture, family: Gaussians, labels: np.ndarray, seed: int) -> xr.Dataset:
    """Half the squared Mahalanobis distance of streamlines from their components."""
    rng = np.random.default_rng([seed, 2])
    drawn, own = family.draw(mixture.tally(labels), rng), labels[:2000]
    offsets = mixture.statistics[: len(own), 1 : 1 + family.size] - drawn["mean"][own]
    whitened = np.einsum("si,sij->sj", offsets, family.root(drawn)[own])
    return misfit_group((whitened**2).sum(axis=1) / 2, rng.chisquare(family.size, len(own)) / 2)
