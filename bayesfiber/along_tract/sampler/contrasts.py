"""Turn the scans of each family into as many independent contrasts.

A subject's scans become a level, slopes and what is left; the levels of relatives become their mean and their
differences. Each contrast takes the place of one scan, and its variance is that of a scan's noise plus ``loads`` times
those of the sources. That is exact where relatives have equal numbers of scans.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from bayesfiber.studies.study import Study

SOURCES = ("subject", "slope", "family")


class Contrasts(NamedTuple):
    """``matrix`` (scans, scans) is orthonormal on the scans present and 0 elsewhere; ``loads`` is (scans, sources)."""

    matrix: sparse.csc_array
    loads: np.ndarray


def own_slopes(study: Study) -> np.ndarray:
    """(scans, slopes): the variables that change within subjects, in units of that change.

    There are none if they would leave the scans' noise nothing to be told from.
    """
    columns = pd.get_dummies(study.design.frame, drop_first=True).to_numpy(float)
    columns = columns[:, study.changes_within(columns).any(axis=0)]
    columns = columns - study.by_subject(columns)[study.subject]
    spare = np.maximum(np.diff(study.subject_offsets) - 1 - columns.shape[1], 0).sum()
    return columns / columns.std(axis=0) if spare >= 5 else columns[:, :0]


def contrasts_of(study: Study, slopes: np.ndarray, present: np.ndarray) -> Contrasts:
    """For the scans that are ``present``."""
    scans, loads = np.flatnonzero(present), np.zeros((len(present), len(SOURCES)))
    alone = np.bincount(study.family[scans])[study.family[scans]] == 1
    entries = [(scans[alone], scans[alone], np.ones(alone.sum()))]
    loads[scans[alone]] = 1, 0, 1
    for family in np.split(scans[~alone], np.flatnonzero(np.diff(study.family[scans[~alone]])) + 1)[: (~alone).sum()]:
        block, loads[family] = _one_family(study.subject[family], slopes[family])
        entries.append((np.repeat(family, len(family)), np.tile(family, len(family)), block.ravel()))
    rows, columns, weights = map(np.concatenate, zip(*entries, strict=True))
    kept = np.abs(weights) > 1e-12
    return Contrasts(sparse.csc_array((weights[kept], (rows[kept], columns[kept])), (len(present),) * 2), loads)


def _one_family(subject: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    block, loads = np.zeros((len(subject),) * 2), np.zeros((len(subject), len(SOURCES)))
    _, starts, sizes = np.unique(subject, return_index=True, return_counts=True)
    for start, size in zip(starts, sizes, strict=True):
        own, rotation = slice(start, start + size), _starting_with(np.ones(size))
        along = rotation[1:] @ slopes[own]
        strengths, directions = np.linalg.eigh(along @ along.T)
        block[own, own] = np.vstack([rotation[:1], directions.T @ rotation[1:]])
        loads[start + 1 : start + size, 1] = np.maximum(strengths, 0)
    rotation = _starting_with(np.sqrt(sizes))
    block[starts], loads[starts, 0], loads[0, 2] = rotation @ block[starts], rotation**2 @ sizes, len(subject)
    return block, loads


def _starting_with(first: np.ndarray) -> np.ndarray:
    """Orthonormal rows, of which the first lies along ``first``."""
    return np.linalg.qr(first[:, None], mode="complete")[0].T
