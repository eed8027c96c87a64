"""The distribution of whole profiles around their mean, for PyMC."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesfiber.along_tract.fitting.data import ScaledStudy
from bayesfiber.along_tract.sampler.state import cosine_waves, to_nodes


def wave_sum(waves: pt.TensorVariable, data: ScaledStudy) -> pt.TensorVariable:
    """From (rows, waves) to (rows, nodes)."""
    return pt.concatenate([waves[:, part] @ basis.T for part, basis in _tracts(data)], axis=1)


def declare_profiles(
    name: str, mean: pt.TensorVariable, variance: pt.TensorVariable, share: pt.TensorVariable, data: ScaledStudy
) -> pt.TensorVariable:
    """Observe the study's profiles, around ``mean`` (scans, nodes).

    Each wave of a scan's error is normal with its own ``variance``, of which ``share`` is common to a subject's scans.
    That common curve is integrated out, so the log likelihood of a scan is given the subject's earlier ones. Gaps in a
    profile are unknowns with a flat prior, which integrates them out as well. Missing values are stored as 0.
    """
    subject, present = data.study.subject, data.arrays.present[data.tract].T
    first_scan = data.study.subject_offsets[subject]
    earlier = present.cumsum(axis=0) - present
    earlier -= earlier[first_scan]

    def logp(value: pt.TensorVariable, *parameters: pt.TensorVariable) -> pt.TensorVariable:
        mean, variance, share, filling = parameters
        errors = (value + filling - mean) * present
        waves = pt.concatenate([errors[:, part] @ basis for part, basis in _tracts(data)], axis=1)
        summed = waves.cumsum(axis=0) - waves
        spread = 1 + (earlier - 1) * share
        expected = share / spread * (summed - summed[first_scan])
        sd = pt.sqrt(variance * (1 - share) * (1 + earlier * share) / spread)
        return (pm.logp(pm.Normal.dist(expected, sd), waves) * present).sum(axis=-1)

    def random(*parameters: np.ndarray, rng: np.random.Generator, size: tuple[int, ...] | None) -> np.ndarray:
        mean, variance, share, _ = parameters
        own, common = rng.standard_normal((2, *mean.shape))
        waves = np.sqrt(variance) * (np.sqrt(1 - share) * own + np.sqrt(share) * common[..., subject, :])
        return mean + to_nodes(waves, data.offsets)

    filling = pt.zeros(present.shape)
    if len(data.gaps[0]):
        filling = filling[data.gaps].set(pm.Flat("gap", dims="missing"))
    return pm.CustomDist(
        name,
        *(mean, variance, share, filling),
        logp=logp,
        random=random,
        signature="(n),(n),(n),(n)->(n)",
        observed=np.nan_to_num(data.values),
        dims=("scan", "node"),
    )


def _tracts(data: ScaledStudy) -> list[tuple[slice, np.ndarray]]:
    bounds = zip(data.offsets[:-1].tolist(), data.offsets[1:].tolist(), strict=True)
    return [(slice(start, stop), cosine_waves(stop - start)) for start, stop in bounds]
