"""The likelihood of the multinomial mixture, for its PyMC declaration."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable as Tensor


def multinomial_mixture(
    name: str,
    weight: Tensor,
    form: Tensor,
    profile: Tensor,
    *,
    measures: int,
    total: float,
    allowance: float | None,
    **options: Any,
) -> Tensor:
    """Rows of measures and then counts, each from one component, with the label summed out.

    Measures are Gaussian about ``form`` with unit variance. Counts are multinomial, and may be fractions. With an
    ``allowance``, ``weight`` has one more entry, for a class whose density is that of a perfect fit less
    ``allowance`` nats. That density is not normalised; random draws from the class have uniform random profiles.
    """

    def log_density(value: Tensor, weight: Tensor, form: Tensor, profile: Tensor) -> Tensor:
        measured, counts = value[..., :measures], value[..., measures:]
        misses = ((measured[..., None, :] - form) ** 2).sum(axis=-1)
        # The profiles are one matrix for all rows, whatever leading axes of length 1 PyMC has given them.
        each = pt.dot(counts, pt.log(profile).reshape(profile.shape[-2:], ndim=2).T) - misses / 2
        if allowance is not None:
            perfect = (counts * pt.log(pt.maximum(counts, 1e-30) / total)).sum(axis=-1, keepdims=True)
            each = pt.concatenate([each, perfect - allowance], axis=-1)
        terms = pt.switch(weight > 0, pt.log(pt.maximum(weight, 1e-300)) + each, -np.inf)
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
    blank = np.zeros(options["observed"].shape[-1])
    return pm.CustomDist(
        name,
        weight,
        form,
        profile,
        blank,
        logp=lambda value, weight, form, profile, _: log_density(value, weight, form, profile),
        random=lambda weight, form, profile, _, rng=None, size=None: draw(weight, form, profile, rng, size),
        signature="(w),(k,m),(k,c),(f)->(f)",
        **options,
    )
