"""Distributions that PyMC lacks, for the declarations.

A Gaussian is given by its mean and the lower-triangular ``root`` of its precision, ``root @ root.T``, so no density
here inverts or factorises a matrix.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable as Tensor

from bayesfiber.posterior.priors import GaussianPrior, coupled_pairs, precision_shapes


def declare_weights(name: str, concentration: Tensor, kind: str, dims: tuple[str, ...]) -> Tensor:
    """Weights along the last dim: broken off as sticks, or under the symmetric Dirichlet that has the same limit."""
    slots = len(pm.modelcontext(None).coords[dims[-1]])
    if kind == "sticks":
        return pm.StickBreakingWeights(name, concentration, K=slots - 1, dims=dims)
    return pm.Dirichlet(name, concentration / slots * np.ones(slots), dims=dims)


def declare_gaussians(prior: GaussianPrior, sizes: Sequence[int], dims: tuple[str, ...]) -> tuple[Tensor, Tensor]:
    """Means and roots of Gaussians that are independent across blocks of features, each normal-inverse-Wishart.

    Bartlett's decomposition gives the Wishart: ``precision`` is the square of the root's diagonal, and ``coupling``
    is what lies below it. The model needs the coordinates ``feature`` and ``pair``.
    """
    # PyTensor would hold a plain 42.5 in single precision, and take its logarithm there.
    rate = np.array(prior.scatter / 2)
    precision = pm.Gamma("precision", precision_shapes(prior, sizes), rate, dims=(*dims, "feature"))
    coupling = pm.Normal("coupling", 0, prior.scatter**-0.5, dims=(*dims, "pair")) if max(sizes) > 1 else None
    root = root_from(precision, coupling, sizes)
    mean = pm.CustomDist(
        "mean",
        root * np.sqrt(prior.mean_weight),
        logp=_centred_log_density,
        random=_draw_centred,
        signature="(d,d)->(d)",
        dims=(*dims, "feature"),
    )
    return mean, root


def root_from(precision: Tensor, coupling: Tensor | None, sizes: Sequence[int]) -> Tensor:
    """The roots that ``declare_gaussians`` builds from its variables."""
    root = pt.sqrt(precision)[..., None] * np.eye(sum(sizes))
    return root if coupling is None else pt.set_subtensor(root[..., *coupled_pairs(sizes)], coupling)


def gaussian_mixture(name: str, weight: Tensor, mean: Tensor, root: Tensor, **options: Any) -> Tensor:
    """Vectors that each come from one of the Gaussians, with the label summed out."""
    return pm.CustomDist(
        name,
        weight,
        mean,
        root,
        logp=mixture_log_density,
        random=draw_mixture,
        signature="(k),(k,d),(k,d,d)->(d)",
        **options,
    )


def nested_gaussian_mixture(
    name: str, log_weight: Tensor, weight: Tensor, mean: Tensor, root: Tensor, present: np.ndarray, **options: Any
) -> Tensor:
    """Sets of vectors that each come, whole, from one of several Gaussian mixtures; both labels are summed out.

    Sets are padded to one length, and ``present`` (sets, length) marks the real rows. ``log_weight`` need not be
    normalised. Without a leading axis of mixtures on ``mean`` and ``root``, all mixtures share those Gaussians.
    """
    return pm.CustomDist(
        name,
        log_weight,
        weight,
        mean if mean.ndim == 3 else mean[None],
        root if root.ndim == 4 else root[None],
        present.astype(float),
        logp=_nested_log_density,
        random=_draw_nested,
        signature="(k),(k,l),(s,l,d),(s,l,d,d),(n)->(n,d)",
        **options,
    )


def rounded_mixture(name: str, weight: Tensor, mean: Tensor, sd: Tensor, cuts: str, **options: Any) -> Tensor:
    """Counts k from Gaussians y between two cut points: at k if ``cuts`` are even, and otherwise at log(1 + k)."""
    return pm.CustomDist(
        name,
        weight,
        mean,
        sd,
        logp=partial(_rounded_mixture_log_mass, cuts=cuts),
        random=partial(_draw_rounded, cuts=cuts),
        signature="(k),(k),(k)->()",
        dtype="int64",
        **options,
    )


def normal_with_own_effect(
    name: str, mean: Tensor, own_sd: Tensor, variance: Tensor, present: np.ndarray, **options: Any
) -> Tensor:
    """Tables (visits, scores) of ``mean + own + noise``, with ``own ~ Normal(0, own_sd)`` the same at every visit.

    ``own`` is integrated out. The noise has ``variance``, and ``present`` (tables, visits) marks the real rows.
    """
    return pm.CustomDist(
        name,
        mean,
        own_sd,
        variance,
        present,
        logp=_own_effect_log_density,
        random=_draw_with_own_effect,
        signature="(v,j),(j),(v,j),(v)->(v,j)",
        **options,
    )


def gaussian_log_density(value: Tensor, mean: Tensor, root: Tensor) -> Tensor:
    """Over the last axis; leading axes broadcast."""
    whitened = ((value - mean)[..., None] * root).sum(axis=-2)
    diagonal = (root * pt.eye(root.shape[-1])).sum(axis=-1)
    return (pt.log(diagonal) - whitened**2 / 2 - np.log(2 * np.pi) / 2).sum(axis=-1)


def mixture_log_density(value: Tensor, weight: Tensor, mean: Tensor, root: Tensor) -> Tensor:
    """Of each vector in ``value``, under a mixture of Gaussians."""
    return _log_sum(pt.log(weight) + gaussian_log_density(value[..., None, :], mean, root))


def expected_shares(
    value: np.ndarray, present: np.ndarray, set_weight: Tensor, weight: Tensor, mean: Tensor, root: Tensor
) -> Tensor:
    """For padded sets of vectors under a nested mixture, the expected share (sets, components) in each component."""
    terms = pt.log(weight)[:, None] + gaussian_log_density(
        value[:, None, :, None], mean[..., None, :, :], root[..., None, :, :, :]
    )
    each, real = _log_sum(terms), present[:, None].astype(float)
    joint = pt.log(set_weight) + (each * real).sum(axis=-1)
    counts = (pt.exp(terms - each[..., None]) * real[..., None]).sum(axis=2)
    return (pt.exp(joint - _log_sum(joint)[:, None])[..., None] * counts).sum(axis=1) / np.maximum(real.sum(axis=2), 1)


def rounded_log_mass(count: Tensor, mean: Tensor, sd: Tensor, cuts: str) -> Tensor:
    """From the nearer tail, because counts lie far out in most kernels' tails (Canale and Dunson 2011)."""
    edges = (pt.log(pt.maximum(count, 0.5)), pt.log1p(count)) if cuts == "log" else (count - 1, count)
    lower, upper = ((edge - mean) / sd for edge in edges)
    mirrored = (lower > 0) & (count > 0)
    far, near = pt.switch(mirrored, -upper, lower), pt.switch(mirrored, -lower, upper)
    log_far, log_near = (pm.logcdf(pm.Normal.dist(), edge) for edge in (far, near))
    return log_near + pt.switch(count > 0, pt.log1mexp(log_far - log_near), 0)


def draw_mixture(
    weight: np.ndarray, mean: np.ndarray, root: np.ndarray, rng: np.random.Generator, size: Any = None
) -> np.ndarray:
    """Random vectors from a mixture of Gaussians."""
    mean, root = _pick(weight, [(mean, 1), (root, 2)], rng, size)
    return mean + _draw_centred(root, rng)


def _log_sum(terms: Tensor) -> Tensor:
    # Shifted by hand: PyTensor steadies its own logsumexp only if a rewrite finds it, and never its gradient.
    largest = terms.max(axis=-1)
    return largest + pt.log(pt.exp(terms - largest[..., None]).sum(axis=-1))


def _centred_log_density(value: Tensor, root: Tensor) -> Tensor:
    return gaussian_log_density(value, 0, root)


def _nested_log_density(
    value: Tensor, log_weight: Tensor, weight: Tensor, mean: Tensor, root: Tensor, present: Tensor
) -> Tensor:
    each = mixture_log_density(
        value[..., None, :, :], weight[..., None, :], mean[..., None, :, :], root[..., None, :, :, :]
    )
    return _log_sum(log_weight + (each * present[..., None, :]).sum(axis=-1)) - _log_sum(log_weight)


def _rounded_mixture_log_mass(value: Tensor, weight: Tensor, mean: Tensor, sd: Tensor, cuts: str) -> Tensor:
    terms = pt.log(weight) + rounded_log_mass(value[..., None], mean, sd, cuts)
    return pt.switch(value < 0, -np.inf, _log_sum(terms))


def _own_effect_log_density(value: Tensor, mean: Tensor, own_sd: Tensor, variance: Tensor, present: Tensor) -> Tensor:
    weight, gap, own = present[..., None] / variance, value - mean, own_sd**2
    alone = (weight * gap**2 + present[..., None] * pt.log(2 * np.pi * variance)).sum(axis=-2)
    precision, pull = weight.sum(axis=-2), (weight * gap).sum(axis=-2)
    return (own * pull**2 / (1 + own * precision) - pt.log1p(own * precision) - alone).sum(axis=-1) / 2


def _draw_with_own_effect(
    mean: np.ndarray,
    own_sd: np.ndarray,
    variance: np.ndarray,
    present: np.ndarray,
    rng: np.random.Generator,
    size: Any = None,
) -> np.ndarray:
    batch = mean.shape[:-2] if size is None else tuple(size)
    own = own_sd * rng.standard_normal((*batch, mean.shape[-1]))
    noise = np.sqrt(variance) * rng.standard_normal((*batch, *mean.shape[-2:]))
    return (mean + own[..., None, :] + noise) * present[..., None]


def _pick(
    weight: np.ndarray, parameters: Sequence[tuple[np.ndarray, int]], rng: np.random.Generator, size: Any
) -> list[np.ndarray]:
    """Draw a label for each element of the batch, and take its entry of each (parameter, rank of an entry)."""
    batches = [values.shape[: values.ndim - rank - 1] for values, rank in parameters]
    batch = np.broadcast_shapes(weight.shape[:-1], *batches, () if size is None else tuple(size))
    label = (np.log(weight + 1e-300) + rng.gumbel(size=(*batch, weight.shape[-1]))).argmax(axis=-1)
    at = (*np.indices(batch, sparse=True), label)
    full = (*batch, weight.shape[-1])
    return [np.broadcast_to(values, full + values.shape[values.ndim - rank :])[at] for values, rank in parameters]


def _draw_centred(root: np.ndarray, rng: np.random.Generator, size: Any = None) -> np.ndarray:
    batch = root.shape[:-2] if size is None else tuple(size)
    return np.linalg.solve(root.swapaxes(-1, -2), rng.standard_normal((*batch, root.shape[-1], 1)))[..., 0]


def _draw_nested(
    log_weight: np.ndarray,
    weight: np.ndarray,
    mean: np.ndarray,
    root: np.ndarray,
    present: np.ndarray,
    rng: np.random.Generator,
    size: Any = None,
) -> np.ndarray:
    batch = present.shape[:-1] if size is None else tuple(size)
    weight, mean, root = _pick(
        np.exp(log_weight - log_weight.max(axis=-1, keepdims=True)), [(weight, 1), (mean, 2), (root, 3)], rng, batch
    )
    rows = (*batch, present.shape[-1])
    fibers = draw_mixture(weight[..., None, :], mean[..., None, :, :], root[..., None, :, :, :], rng, rows)
    return fibers * present[..., None]


def _draw_rounded(
    weight: np.ndarray, mean: np.ndarray, sd: np.ndarray, rng: np.random.Generator, size: Any = None, *, cuts: str
) -> np.ndarray:
    mean, sd = _pick(weight, [(mean, 0), (sd, 0)], rng, size)
    latent = rng.normal(mean, sd)
    return np.ceil(np.clip(np.expm1(np.minimum(latent, 50)) if cuts == "log" else latent, 0, 2**62)).astype(np.int64)
