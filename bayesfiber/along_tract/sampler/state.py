"""What the along-tract sampler reads, and what it changes.

A tract of m nodes has m cosine waves, so waves and nodes share ``offsets``. Values are in standard units.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct


class Priors(NamedTuple):
    """The constants of the declaration."""

    effect_scale: float
    max_bandwidth: float
    covariate_scale: float
    subject_scale: float
    variance_shape: float


class Data(NamedTuple):
    """A study, with the sums that no move changes.

    Attributes
    ----------
    design : (scans, columns)
        The last ``tested`` columns are the term under test.
    basis : (nodes, most waves)
        Each of its tract's orthonormal waves, at a node.
    present : (tracts, scans)
        1 where a scan has any value on a tract.
    counts, design_means : (tracts, subjects), (tracts, subjects, columns)
        Over the scans present.
    design_moments : (tracts, 1 + most scans, columns + 1, columns + 1)
        Slot 0 sums the cross-products of scans; slot c sums those of the means of subjects with c scans, times c.
        The last row is left for a wave.
    count_sizes : (tracts, 1 + most scans)
        How many subjects have each count; slot 0 has the number of scans.
    gap_nodes, gap_offsets, gap_scans, gap_tracts
        The missing nodes of each profile that has some, and whose profile it is.
    """

    design: np.ndarray
    tested: int
    repeated: bool
    offsets: np.ndarray
    basis: np.ndarray
    variance_rate: np.ndarray
    subject: np.ndarray
    subject_offsets: np.ndarray
    present: np.ndarray
    counts: np.ndarray
    design_means: np.ndarray
    design_moments: np.ndarray
    count_sizes: np.ndarray
    gap_nodes: np.ndarray
    gap_offsets: np.ndarray
    gap_scans: np.ndarray
    gap_tracts: np.ndarray


class State(NamedTuple):
    """One chain. ``waves`` (waves, scans) follows ``gap``; ``scales`` holds the effects' and the subjects'.

    ``reduced`` (waves, columns + 1, columns + 1) has each wave's cross-products with the covariates eliminated.
    """

    waves: np.ndarray
    gap: np.ndarray
    coefficient: np.ndarray
    variance: np.ndarray
    share: np.ndarray
    amplitude: np.ndarray
    bandwidth: np.ndarray
    level: np.ndarray
    scales: np.ndarray
    reduced: np.ndarray


EFFECTS, SUBJECTS = 0, 1


def gather_data(
    values: np.ndarray,
    design: np.ndarray,
    tested: int,
    subject: np.ndarray,
    offsets: np.ndarray,
    variance_rate: np.ndarray,
) -> Data:
    """Lay out ``values`` (scans, nodes), with NaN where missing; each subject's scans are adjacent."""
    sizes = np.diff(offsets)
    basis = np.vstack([np.pad(cosine_waves(size), ((0, 0), (0, sizes.max() - size))) for size in sizes])
    present = np.logical_or.reduceat(np.isfinite(values), offsets[:-1], axis=1).T.astype(float, order="C")
    subject_offsets = np.searchsorted(subject, np.arange(subject[-1] + 2))
    counts = np.add.reduceat(present, subject_offsets[:-1], axis=1).astype(np.int64, order="C")
    sums = np.add.reduceat(present[:, :, None] * design, subject_offsets[:-1], axis=1)
    means = np.ascontiguousarray(sums / np.maximum(counts, 1)[:, :, None])
    has_count = counts[:, None, :] == np.arange(counts.max() + 1)[:, None]
    moments = np.einsum("tcs,tsi,tsj->tcij", has_count, sums, means)
    moments[:, 0] = np.einsum("ts,si,sj->tij", present, design, design)
    count_sizes = has_count.sum(axis=2).astype(float, order="C")
    count_sizes[:, 0] = present.sum(axis=1)
    tract = np.repeat(np.arange(len(sizes)), sizes)
    scans, nodes = map(np.ascontiguousarray, np.nonzero(np.isnan(values) & (present[tract].T > 0)))
    starts = np.unique(scans * len(sizes) + tract[nodes], return_index=True)[1]
    return Data(
        design=np.ascontiguousarray(design),
        tested=tested,
        repeated=bool(counts.max() > 1),
        offsets=offsets,
        basis=np.ascontiguousarray(basis),
        variance_rate=variance_rate,
        subject=subject,
        subject_offsets=subject_offsets,
        present=present,
        counts=counts,
        design_means=means,
        design_moments=np.ascontiguousarray(np.pad(moments, ((0, 0), (0, 0), (0, 1), (0, 1)))),
        count_sizes=count_sizes,
        gap_nodes=nodes,
        gap_offsets=np.append(starts, len(nodes)),
        gap_scans=scans[starts],
        gap_tracts=tract[nodes[starts]],
    )


def cosine_waves(size: int) -> np.ndarray:
    """The orthonormal basis (nodes, waves) of the discrete cosine transform; wave k has k half periods."""
    return dct(np.eye(size), norm="ortho")


def to_waves(values: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """From nodes to waves, along the last axis."""
    tracts = np.split(np.asarray(values, float), offsets[1:-1], -1)
    return np.concatenate([dct(part, norm="ortho") for part in tracts], -1)


def to_nodes(waves: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """From waves to nodes, along the last axis."""
    tracts = np.split(np.asarray(waves, float), offsets[1:-1], -1)
    return np.concatenate([idct(part, norm="ortho") for part in tracts], -1)


def interpolated(values: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Gaps bridged by straight lines, and 0 where a whole profile is missing."""
    filled = values.copy()
    for part in np.split(filled, offsets[1:-1], axis=1):
        for scan in np.flatnonzero(np.isnan(part).any(axis=1)):
            known = np.flatnonzero(np.isfinite(part[scan]))
            part[scan] = np.interp(np.arange(part.shape[1]), known, part[scan, known]) if len(known) else 0
    return filled
