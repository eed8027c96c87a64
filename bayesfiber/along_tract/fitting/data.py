"""A study in the standard units of the along-tract model, with the priors' scale taken from it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

from bayesfiber.along_tract.sampler.state import Data, gather_data, interpolated, to_waves
from bayesfiber.core.errors import InputError
from bayesfiber.studies.node_regression import regress_nodes
from bayesfiber.studies.tract_profiles import tract_offsets
from bayesfiber.studies.tract_study import TractStudy

VARIANCE_SHAPE = 1.0


@dataclass(frozen=True, eq=False)
class ScaledStudy:
    """The nodes that can be modelled, centred and scaled, and the design likewise.

    Attributes
    ----------
    modelled : (study's nodes,) bool
    centre, scale : (nodes,)
        A node's mean, and its residual standard deviation smoothed along the tract.
    variance_rate : (waves,)
        The scale of each wave's inverse-gamma prior.
    """

    study: TractStudy
    modelled: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    variance_rate: np.ndarray

    @cached_property
    def nodes(self) -> pd.DataFrame:
        """``tractID`` and ``nodeID`` of the nodes in the model."""
        return self.study.nodes[self.modelled].reset_index(drop=True)

    @cached_property
    def offsets(self) -> np.ndarray:
        """Where each tract's nodes, and its waves, start."""
        return tract_offsets(self.nodes)

    @cached_property
    def tract(self) -> np.ndarray:
        """Each node's tract, and each wave's."""
        return np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))

    @property
    def order(self) -> np.ndarray:
        """Each wave's number of half periods along its tract."""
        return np.arange(len(self.tract)) - self.offsets[self.tract]

    @cached_property
    def values(self) -> np.ndarray:
        """(scans, nodes) in standard units, with NaN where missing."""
        return (self.study.values[:, self.modelled] - self.centre) / self.scale

    @cached_property
    def whitening(self) -> np.ndarray:
        """The matrix that gives the tested columns unit variance and no correlation."""
        tested = self.study.design.matrix[:, self.study.tested]
        return np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(tested.T, ddof=0)))).T

    def coded(self, matrix: np.ndarray) -> np.ndarray:
        """Rows of the study's design in standard units, with the tested columns last."""
        own, tested = self.study.design.matrix, self.study.tested
        centred = matrix - own.mean(axis=0)
        covariates = np.delete(centred, [0, *tested], axis=1) / np.delete(own.std(axis=0), [0, *tested])
        return np.column_stack([matrix[:, 0], covariates, centred[:, tested] @ self.whitening])

    @cached_property
    def arrays(self) -> Data:
        """The study as the sampler takes it."""
        study = self.study
        design = self.coded(study.design.matrix)
        return gather_data(self.values, design, len(study.tested), study.subject, self.offsets, self.variance_rate)

    @property
    def gaps(self) -> tuple[np.ndarray, np.ndarray]:
        """The scan and node of each value that is missing from a profile that has others."""
        return np.repeat(self.arrays.gap_scans, np.diff(self.arrays.gap_offsets)), self.arrays.gap_nodes

    @property
    def coords(self) -> dict[str, Any]:
        """The labels of the model's dims."""
        study, tracts = self.study, self.nodes["tractID"]
        columns = np.array(study.design.columns)
        return {
            "scan": np.arange(len(study.scans)),
            "subject": np.array(study.scans["subjectID"].unique(), str),
            "tract": np.array(tracts.unique(), str),
            "node": np.array([f"{tract} {node}" for tract, node in zip(tracts, self.nodes["nodeID"], strict=True)]),
            "wave": np.array([f"{tract} {order}" for tract, order in zip(tracts, self.order, strict=True)]),
            "column": columns[study.tested],
            "covariate": np.delete(columns, study.tested),
            "missing": np.arange(len(self.arrays.gap_nodes)),
        }


def scale_study(study: TractStudy) -> ScaledStudy:
    """Take the units and the rough spectrum of the errors from least squares at each node."""
    _check_repeats_differ(study)
    matrix, one_block = study.design.matrix, np.zeros(len(study.scans), int)
    fit = regress_nodes(study.values, np.delete(matrix, study.tested, axis=1), matrix[:, study.tested], one_block)
    modelled = fit.freedom > 0
    study.check_testable(modelled)
    offsets = tract_offsets(study.nodes[modelled])
    scale = _smoothed(fit.residual_sd[modelled], offsets, 0.02)
    scaled = ScaledStudy(study, modelled, np.nanmean(study.values[:, modelled], axis=0), scale, np.ones(len(scale)))
    waves = to_waves(interpolated(scaled.values, offsets), offsets)
    spectrum = []
    for part, present in zip(np.split(waves, offsets[1:-1], axis=1), scaled.arrays.present > 0, strict=True):
        solution, _, rank, _ = np.linalg.lstsq(matrix[present], part[present])
        spectrum.append(((part[present] - matrix[present] @ solution) ** 2).sum(axis=0) / (present.sum() - rank))
    # Profiles that were smoothed or rounded have waves with no variance at all.
    typical = _smoothed(np.concatenate(spectrum) + 1e-8, offsets, 0.01)
    # A conjugate prior charges no degrees of freedom for the covariates, so the rate makes up for them.
    return replace(scaled, variance_rate=typical * (VARIANCE_SHAPE + (matrix.shape[1] - len(study.tested)) / 2))


def _check_repeats_differ(study: TractStudy) -> None:
    """With no variance within subjects, the posterior is improper."""
    later = np.flatnonzero(np.diff(study.subject) == 0) + 1
    changes = np.abs(study.values[later] - study.values[later - 1])
    if (changes == 0).any() and not (changes > 0).any():
        raise InputError(f"{study.name}: the repeated scans are exact copies. Keep one scan of each subject.")


def _smoothed(positive: np.ndarray, offsets: np.ndarray, share_of_tract: float) -> np.ndarray:
    parts = np.split(np.log(positive), offsets[1:-1])
    return np.exp(np.concatenate([gaussian_filter1d(part, share_of_tract * len(part)) for part in parts]))
