"""A study in the standard units of the along-tract model, with the priors' scale taken from it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

from bayesfiber.along_tract.sampler.waves import interpolated, to_waves
from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import collect_notes
from bayesfiber.studies.comparison import Comparison, comparison_of
from bayesfiber.studies.tract_profiles import tract_offsets
from bayesfiber.studies.tract_study import TractStudy

# The units come from the data, and with fewer degrees of freedom than this they are mostly noise.
_LEAST_FREEDOM = 4


@dataclass(frozen=True, eq=False)
class ScaledStudy:
    """The nodes that can be modelled, centred and scaled, and the design likewise.

    Attributes
    ----------
    modelled : (study's nodes,) bool
    centre, scale : (nodes,)
        A node's mean, and its residual standard deviation smoothed along the tract.
    typical_variance : (waves,)
        The residuals' spectrum, smoothed.
    """

    study: TractStudy
    modelled: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    typical_variance: np.ndarray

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
    def typical_error(self) -> float:
        """The standard error of a tested column's coefficient at a typical node, in standard units."""
        comparison = _quiet_comparison(self.study)
        coded = comparison.rows(self.coded(comparison.study.design.matrix))
        regression = replace(comparison.regression, nuisance=coded[:, 1:-1], tested=coded[:, -1:])
        nodes = np.flatnonzero(self.modelled)[:: len(self.scale) // 200 + 1]
        errors = regression.fit(comparison.rows(comparison.study.values[:, nodes]))[0].standard_error
        return float(np.nanmedian(errors / self.scale[:: len(self.scale) // 200 + 1]))


def scale_study(study: TractStudy) -> ScaledStudy:
    """Take the units and the rough spectrum of the errors from least squares at each node."""
    _check_repeats_differ(study)
    comparison, matrix = _quiet_comparison(study), study.design.matrix
    if 0 < (freedom := comparison.regression.freedom) < _LEAST_FREEDOM - 1e-6:
        raise InputError(
            f"{study.name}: these {study.people} subjects leave {study.term} {freedom:.1f} degrees of freedom, too few "
            f"for a band that can be trusted. It needs {_LEAST_FREEDOM}, as three subjects against three have."
        )
    spans = np.split(comparison.study.values, study.offsets[1:-1], axis=1)
    modelled = np.concatenate([np.isfinite(comparison.fit(part)[0].statistic) for part in spans])
    study.check_testable(modelled, "node")
    offsets, values = tract_offsets(study.nodes[modelled]), study.values[:, modelled]
    centre, smoothing = np.nanmean(values, axis=0), max(0.02, 0.5 / (study.people - 1))
    residuals = _residuals(values - centre, matrix, offsets)
    scale = _smoothed(np.sqrt(np.nanmean(residuals**2, axis=0)), offsets, smoothing)
    present = np.logical_or.reduceat(np.isfinite(values), offsets[:-1], axis=1).sum(axis=0)
    spectrum = (to_waves(interpolated(residuals / scale, offsets), offsets) ** 2).sum(axis=0)
    # Profiles that were smoothed or rounded have waves with no variance at all.
    typical = _smoothed(spectrum / np.repeat(present, np.diff(offsets)) + 1e-8, offsets, 0.01)
    return ScaledStudy(study, modelled, centre, scale, typical)


def _quiet_comparison(study: TractStudy) -> Comparison[TractStudy]:
    """It only measures the study, so what it leaves out is not left out of the model."""
    with collect_notes():
        return comparison_of(study)


def _residuals(centred: np.ndarray, matrix: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Of least squares on each tract, enlarged for the degrees of freedom that it takes."""
    residuals, filled = np.full(centred.shape, np.nan), interpolated(centred, offsets)
    for nodes in map(slice, offsets[:-1], offsets[1:]):
        rows = np.isfinite(centred[:, nodes]).any(axis=1)
        solution, _, rank, _ = np.linalg.lstsq(matrix[rows], filled[rows, nodes])
        residuals[rows, nodes] = (centred[rows, nodes] - matrix[rows] @ solution) / np.sqrt(1 - rank / rows.sum())
    return residuals


def _check_repeats_differ(study: TractStudy) -> None:
    """With no variance within subjects, the posterior is improper."""
    later = np.flatnonzero(np.diff(study.subject) == 0) + 1
    changes = np.abs(study.values[later] - study.values[later - 1])
    if (changes == 0).any() and not (changes > 0).any():
        raise InputError(f"{study.name}: the repeated scans are exact copies. Keep one scan of each subject.")


def _smoothed(positive: np.ndarray, offsets: np.ndarray, share_of_tract: float) -> np.ndarray:
    parts = np.split(np.log(positive), offsets[1:-1])
    return np.exp(np.concatenate([gaussian_filter1d(part, share_of_tract * len(part)) for part in parts]))
