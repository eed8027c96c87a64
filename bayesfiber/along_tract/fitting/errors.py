"""The distribution of whole profiles around their mean, for PyMC."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable as Tensor

from bayesfiber.along_tract.fitting.data import ScaledStudy
from bayesfiber.along_tract.fitting.layout import Layout
from bayesfiber.along_tract.sampler.waves import cosine_waves


def wave_sum(waves: Tensor, data: ScaledStudy) -> Tensor:
    """From (rows, waves) to (rows, nodes)."""
    return pt.concatenate([waves[:, part] @ basis.T for part, basis in _tracts(data)], axis=1)


def contrast_variances(local_spread: Tensor | None, source_spread: Tensor | None, layout: Layout) -> Tensor:
    """Each contrast's variance over that of one scan of the largest group, (tracts, bands, scans)."""
    arrays = layout.arrays
    variance = pt.ones((*arrays.band_sizes.shape, len(arrays.group)))
    if local_spread is not None:
        variance *= pt.concatenate([variance[..., :1], local_spread**2], axis=2)[..., arrays.group]
    if source_spread is not None:
        source = source_spread**2
        variance *= (1 + (source[:, :, None] * arrays.loads[:, None]).sum(3)) / (1 + source.sum(2, keepdims=True))
    return variance


def declare_profiles(name: str, mean: Tensor, variance: Tensor, scale: Tensor, tail: Tensor, layout: Layout) -> Tensor:
    """Observe the study's profiles, around ``mean`` (scans, nodes).

    A band of waves of one contrast of the errors is multivariate t, with ``tail`` degrees of freedom and the squared
    scales ``variance`` (waves,) × ``scale`` (tracts, bands, scans). The log likelihood of a scan is that of the
    contrast in its place. Gaps are unknowns with a flat prior, which integrates them out; they are stored as 0.
    """
    data, arrays = layout.data, layout.arrays
    tracts = [
        (part, basis, layout.contrasts[at].matrix.toarray(), arrays.in_band[:, : len(basis)])
        for at, (part, basis) in enumerate(_tracts(data))
    ]

    def logp(value: Tensor, mean: Tensor, variance: Tensor, scale: Tensor, tail: Tensor, filling: Tensor) -> Tensor:
        total = 0
        for at, (part, basis, contrasts, in_band) in enumerate(tracts):
            waves, size = contrasts @ (value + filling - mean)[:, part] @ basis, in_band.sum(axis=1)
            own, nu, spread = variance.reshape((-1,))[part], tail.reshape((-1,)), scale[:, at]
            misfit = (waves**2 / own) @ in_band.T / (spread * nu)
            bands = pt.gammaln((nu + size) / 2) - pt.gammaln(nu / 2) - size / 2 * pt.log(np.pi * nu * spread)
            bands -= (nu + size) / 2 * pt.log1p(misfit)
            total += (bands.sum(axis=1) - pt.log(own).sum() / 2) * arrays.present[at]
        return total

    def random(*parameters: np.ndarray, rng: np.random.Generator, size: tuple[int, ...] | None) -> np.ndarray:
        mean, variance, scale, tail, _ = parameters
        errors = []
        for at, (part, basis, contrasts, in_band) in enumerate(tracts):
            spread = scale[..., at, :] * tail / rng.chisquare(np.broadcast_to(tail, scale[..., at, :].shape))
            sd = np.sqrt(variance[..., part] * (spread @ in_band))
            errors.append(contrasts.T @ (sd * rng.standard_normal(mean[..., part].shape)) @ basis.T)
        return mean + np.concatenate(errors, axis=-1)

    filling = pt.zeros(data.values.shape)
    if len(layout.gaps[0]):
        # Profiles are drawn whole and never read the gaps, so a prior draw of these is only a placeholder.
        gap = pm.CustomDist(
            "gap", logp=lambda value: 0 * value, random=lambda rng, size: np.zeros(size), dims="missing"
        )
        filling = filling[layout.gaps].set(gap)
    return pm.CustomDist(
        name,
        *(mean, variance, scale.dimshuffle(2, 0, 1), tail, filling),
        logp=logp,
        random=random,
        signature="(n),(n),(t,b),(b),(n)->(n)",
        observed=np.nan_to_num(data.values),
        dims=("scan", "node"),
    )


def _tracts(data: ScaledStudy) -> list[tuple[slice, np.ndarray]]:
    bounds = zip(data.offsets[:-1].tolist(), data.offsets[1:].tolist(), strict=True)
    return [(slice(start, stop), cosine_waves(stop - start)) for start, stop in bounds]
