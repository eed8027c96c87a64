"""The likelihood of the multinomial mixture, for its PyMC declaration."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable as Tensor

from bayesfiber.atlas.fitting.prepared import Prepared


def within_bundles(weight: Tensor, part: Tensor, bundle_of: np.ndarray) -> Tensor:
    """Divide each bundle's weight among its components by their ``part``. The last weight, for none, stays."""
    totals = part @ np.eye(bundle_of.max() + 1)[bundle_of]
    return pt.concatenate([weight[bundle_of] * part / totals[bundle_of], weight[-1:]])


def multinomial_mixture(name: str, weight: Tensor, form: Tensor, profile: Tensor, prepared: Prepared) -> Tensor:
    """Observe rows of measures and then counts, with the label summed out. Gives each row's probability of each bundle.

    Measures are Gaussian about ``form`` with unit variance. Counts are multinomial, and may be fractions. An atlas
    adds its fixed components of pieces, and a class whose density is that of a perfect fit less its ``allowance``.
    That density is not normalised; random draws from the class have uniform random profiles.
    """
    atlas, mixture, measures, total = (
        prepared.atlas,
        prepared.mixture,
        len(prepared.kernels.measured),
        prepared.kernels.total,
    )
    if atlas is not None:
        pieces = atlas.pieces()
        form, profile = pt.concatenate([form, pieces["form"]]), pt.concatenate([profile, pieces["profile"]])
    if mixture.known is not None:
        weight = weight * np.eye(mixture.components)[mixture.known]

    def log_terms(value: Tensor, weight: Tensor, form: Tensor, profile: Tensor) -> Tensor:
        measured, counts = value[..., :measures], value[..., measures:]
        misses = ((measured[..., None, :] - form) ** 2).sum(axis=-1)
        # The profiles are one matrix for all rows, whatever leading axes of length 1 PyMC has given them.
        each = pt.dot(counts, pt.log(profile).reshape(profile.shape[-2:], ndim=2).T) - misses / 2
        if atlas is not None:
            perfect = (counts * pt.log(pt.maximum(counts, 1e-30) / total)).sum(axis=-1, keepdims=True)
            each = pt.concatenate([each, perfect - atlas.allowance], axis=-1)
        return pt.switch(weight > 0, pt.log(pt.maximum(weight, 1e-300)) + each, -np.inf)

    def log_density(value: Tensor, weight: Tensor, form: Tensor, profile: Tensor) -> Tensor:
        terms, counts = log_terms(value, weight, form, profile), value[..., measures:]
        largest = terms.max(axis=-1)
        orderings = pt.gammaln(counts.sum(axis=-1) + 1) - pt.gammaln(counts + 1).sum(axis=-1)
        mixed = largest + pt.log(pt.exp(terms - largest[..., None]).sum(axis=-1))
        return mixed + orderings - measures * np.log(2 * np.pi) / 2

    def draw(weight: np.ndarray, form: np.ndarray, profile: np.ndarray, rng: np.random.Generator, size: Any) -> Any:
        batch = weight.shape[:-1] if size is None else tuple(size)
        label = (np.log(weight + 1e-300) + rng.gumbel(size=(*batch, weight.shape[-1]))).argmax(axis=-1)
        form, profile = form[(0,) * (form.ndim - 2)], profile[(0,) * (profile.ndim - 2)]
        stray = label == len(profile)
        label[stray] = rng.integers(len(profile), size=stray.sum())
        shares = profile[label]
        shares[stray] = rng.dirichlet(np.ones(profile.shape[1]), stray.sum())
        counts = rng.multinomial(round(total), shares / shares.sum(axis=-1, keepdims=True))
        return np.concatenate([rng.normal(form[label]), counts], axis=-1)

    # A signature cannot say that a row is as long as the measures and counts together, so a blank row says it.
    observed = mixture.statistics[:, 1:].astype(float)
    blank = np.zeros(observed.shape[-1])
    pm.CustomDist(
        name,
        weight,
        form,
        profile,
        blank,
        logp=lambda value, weight, form, profile, _: log_density(value, weight, form, profile),
        random=lambda weight, form, profile, _, rng=None, size=None: draw(weight, form, profile, rng, size),
        signature="(w),(k,m),(k,c),(f)->(f)",
        observed=observed,
        dims=("streamline", "feature"),
    )
    membership = pt.special.softmax(log_terms(pt.as_tensor(observed), weight, form, profile), axis=-1)
    return membership @ np.eye(len(mixture.weights.bundle))[mixture.weights.bundle_of]
