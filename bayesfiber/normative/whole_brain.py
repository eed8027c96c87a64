"""One p value for all of a person's z-scores.

Damage may be diffuse, regional or focal. Each kind has filters along every tract, and a score: the log of a power mean
of the filtered z-scores, in units of the controls'. Healthy people have outliers of their own, so a score is judged
against those of the controls, each left out of the norm, and not against a theoretical distribution.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtr

from bayesfiber.along_tract.sampler.waves import cosine_waves, interpolated
from bayesfiber.studies.tract_profiles import tract_offsets


class Kind(NamedTuple):
    """Windows of these ``widths``, as shares of a tract; and the kind's ``share`` of the error rate.

    ``sharp`` windows are weighed against the smoothness of healthy profiles, and so respond to edges.
    """

    widths: tuple[float, ...]
    sharp: bool
    power: int
    share: float


KINDS = {
    "diffuse": Kind((0.5, 1.0), False, 4, 0.6),
    "regional": Kind((0.25,), False, 8, 0.25),
    "focal": Kind((0.1, 0.25, 0.5), True, 8, 0.15),
}
# The way in which damage moves a scalar. A change the other way counts half.
_DAMAGE = dict.fromkeys(("fa", "gfa", "qa", "mk", "ndi", "icvf", "fd", "afd"), -1) | {"md": 1, "rd": 1}
# Past this many half periods, the waves of healthy profiles fade. A spectrum learned from the controls would flatter
# them, and so make new healthy people look unusual.
_SMOOTHNESS = 2.0


def damage_signs(nodes: pd.DataFrame, scalar: str) -> np.ndarray:
    """For each node, -1 or 1 where damage is known to lower or raise its scalar, and otherwise 0."""
    names = nodes["scalar"] if "scalar" in nodes else [scalar] * len(nodes)
    return np.array([_DAMAGE.get(name.lower().rsplit("_", 1)[-1], 0) for name in names])


def windows(size: int, widths: tuple[float, ...], everywhere: bool = False) -> np.ndarray:
    """Means (nodes, windows) over runs of nodes, which overlap by half or start ``everywhere``."""
    nodes, runs = np.arange(size)[:, None], []
    for share in widths:
        width = max(1, round(share * size))
        starts = np.unique(
            np.linspace(0, size - width, min(size - width + 1, 200) if everywhere else round(2 / share) - 1).round()
        )
        runs.append(((nodes >= starts) & (nodes < starts + width)) / width)
    return np.hstack(runs)


def learn_reference(z: np.ndarray, offsets: np.ndarray, signs: np.ndarray) -> xr.Dataset:
    """What healthy people show, from the held-out ``z`` (controls, nodes). It keeps only summaries over them."""
    reference = xr.Dataset({"damage": ("node", signs)}, {"kind": list(KINDS)})
    for name, kind in KINDS.items():
        sums = [
            np.stack([np.nansum(own**2, axis=0), np.isfinite(own).sum(axis=0)]) for own in _filtered(z, offsets, kind)
        ]
        reference[name] = ("sum_and_count", f"{name}_filter"), np.hstack(sums)
    powers = _powers(z, offsets, reference, own=True)[0]
    reference["typical"] = (
        ("kind", "tract"),
        np.nan_to_num(np.ma.median(np.ma.masked_invalid(powers), axis=1).filled(1)),
    )
    scores = _scores(powers, reference)
    return reference.assign(
        score_mean=("kind", scores.mean(axis=1)), score_sd=("kind", scores.std(axis=1, ddof=1)), controls=len(z)
    )


def whole_brain_p(
    z: np.ndarray, nodes: pd.DataFrame, reference: xr.Dataset, own: np.ndarray | bool = False
) -> pd.DataFrame:
    """For each row of ``z``: ``p``, the ``pattern`` that gave it, and its clearest stretch with the mean ``z``.

    The rows ``own`` are themselves in the reference, and are judged against the rest of it.
    """
    own = np.broadcast_to(own, len(z))
    powers, ends = _powers(z, tract_offsets(nodes), reference, own)
    scores = _scores(powers, reference)
    mean, sd, count = (
        reference["score_mean"].values[:, None],
        reference["score_sd"].values[:, None],
        int(reference["controls"]),
    )
    others = count - own
    apart = (scores - mean) * count / others
    variance = ((count - 1) * sd**2 - own * apart**2 * others / count) / (others - 1)
    each = stdtr(others - 1, -apart / np.sqrt(np.maximum(variance, 1e-300) * (1 + 1 / others)))
    shares = np.array([kind.share for kind in KINDS.values()])[:, None]
    each = -np.expm1(np.log1p(-np.minimum(each, 1 - 1e-16)) / shares)  # Šidák's correction, weighted.
    kind, rows = each.argmin(axis=0), np.arange(len(z))
    first, last = ends[kind, rows, np.nan_to_num(powers[kind, rows]).argmax(axis=1)].T
    inside = (np.arange(len(nodes)) >= first[:, None]) & (np.arange(len(nodes)) <= last[:, None])
    place = nodes.iloc[first].rename(columns={"nodeID": "first"}).reset_index(drop=True)
    place = place.assign(last=nodes["nodeID"].to_numpy()[last], z=pd.DataFrame(z).where(inside).mean(axis=1))
    return pd.DataFrame({"p": each.min(axis=0), "pattern": np.array(list(KINDS))[kind]}).join(place)


def _filtered(z: np.ndarray, offsets: np.ndarray, kind: Kind) -> Iterator[np.ndarray]:
    """Of each tract, (people, filters); NaN for someone who has under half of it."""
    for start, stop in itertools.pairwise(offsets):
        filters, own = windows(stop - start, kind.widths, kind.sharp), z[:, start:stop]
        if kind.sharp:
            basis = cosine_waves(stop - start)
            filters = basis * (1 + (np.arange(stop - start) / _SMOOTHNESS) ** 2) @ basis.T @ filters
        enough = np.isfinite(own).mean(axis=1, keepdims=True) >= 0.5
        yield np.where(enough, interpolated(own, np.array([0, stop - start])) @ filters, np.nan)


def _powers(
    z: np.ndarray, offsets: np.ndarray, reference: xr.Dataset, own: np.ndarray | bool
) -> tuple[np.ndarray, np.ndarray]:
    """The mean power of each tract's filters, (kinds, people, tracts); and the end nodes of the strongest one."""
    powers, inside = np.empty((len(KINDS), len(z), len(offsets) - 1)), np.reshape(own, (-1, 1))
    ends = np.empty((*powers.shape, 2), int)
    for at, (name, kind) in enumerate(KINDS.items()):
        sums = reference[name].values
        for tract, found in enumerate(_filtered(z, offsets, kind)):
            (total, count), sums = np.split(sums, [found.shape[1]], axis=1)
            variance = np.maximum(total - inside * found**2, 1e-12 * total + 1e-300) / np.maximum(count - inside, 1)
            harmless = found * reference["damage"].values[offsets[tract]] < 0
            with np.errstate(over="ignore"):
                power = (found**2 / variance / np.where(harmless, 4, 1)) ** (kind.power / 2)
            powers[at, :, tract] = np.where(count.min() > 1, power.mean(axis=1), np.nan)
            runs = windows(offsets[tract + 1] - offsets[tract], kind.widths, kind.sharp)[:, power.argmax(axis=1)] > 0
            ends[at, :, tract] = (offsets[tract] + runs.argmax(axis=0) + np.outer([0, 1], runs.sum(axis=0) - 1)).T
    return powers, ends


def _scores(powers: np.ndarray, reference: xr.Dataset) -> np.ndarray:
    """(kinds, people). A tract that someone lacks counts as a typical one."""
    means = np.where(np.isnan(powers), reference["typical"].values[:, None], powers).mean(axis=2)
    return np.log(means + 1e-300) / np.array([kind.power for kind in KINDS.values()])[:, None]
