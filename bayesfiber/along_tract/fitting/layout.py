"""A scaled study as the independent contrasts that the declaration and the sampler work on."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesfiber.along_tract.fitting.data import ScaledStudy
from bayesfiber.along_tract.sampler.contrasts import SOURCES, Contrasts, contrasts_of, own_slopes
from bayesfiber.along_tract.sampler.state import Data, Gaps
from bayesfiber.along_tract.sampler.waves import BAND_STARTS, cosine_waves, interpolated, to_waves
from bayesfiber.core.tractogram import offsets_from_sizes
from bayesfiber.studies.tract_profiles import profile_names


@dataclass(frozen=True, eq=False)
class Layout:
    """A contrast stands in the place of a scan, so a row is either."""

    data: ScaledStudy

    @cached_property
    def present(self) -> np.ndarray:
        """(tracts, scans): whether a scan has any value on a tract."""
        return np.logical_or.reduceat(np.isfinite(self.data.values), self.data.offsets[:-1], axis=1).T

    @cached_property
    def gaps(self) -> tuple[np.ndarray, ...]:
        """The scan and node of each value that is missing from a profile that has others."""
        return np.nonzero(np.isnan(self.data.values) & self.present[self.data.tract].T)

    @cached_property
    def contrasts(self) -> list[Contrasts]:
        """Of each tract."""
        patterns, which = np.unique(self.present, axis=0, return_inverse=True)
        found = [contrasts_of(self.data.study, self._slopes, pattern) for pattern in patterns]
        return [found[at] for at in which.ravel()]

    @cached_property
    def sources(self) -> list[int]:
        """The positions in ``SOURCES`` of those that this study has."""
        study = self.data.study
        return [at for at, found in enumerate([study.repeated, self._slopes.shape[1], study.related]) if found]

    @cached_property
    def groups(self) -> pd.Categorical:
        """The group of each scan's subject, at their first scan; the largest group comes first."""
        study = self.data.study
        first = pd.Series(study.groups[study.subject_offsets[study.subject]]).astype(str)
        return pd.Categorical(first, first.value_counts().index)

    @cached_property
    def band(self) -> np.ndarray:
        """The band of each wave of the longest tract."""
        return np.searchsorted(BAND_STARTS, np.arange(np.diff(self.data.offsets).max()), side="right") - 1

    @cached_property
    def arrays(self) -> Data:
        """The study as the sampler takes it."""
        data = self.data
        real, design = np.arange(len(self.band)) < np.diff(data.offsets)[:, None], data.coded(data.study.design.matrix)
        typical = np.ones(real.shape)
        typical[real] = data.typical_variance
        return Data(
            design=np.stack([one.matrix @ design for one in self.contrasts]),
            tested=len(data.study.tested),
            present=self.present.astype(float),
            loads=np.stack([one.loads[:, self.sources] for one in self.contrasts]),
            group=self.groups.codes.astype(int),
            real=real,
            typical=typical,
            in_band=1.0 * (self.band == np.arange(self.band[-1] + 1)[:, None]),
            gaps=self._gaps(),
        )

    def first_guess(self) -> tuple[np.ndarray, np.ndarray]:
        """The contrasts' waves (tracts, waves, rows) with the gaps bridged, and the values in those gaps."""
        filled, offsets = interpolated(self.data.values, self.data.offsets), self.data.offsets
        waves = np.zeros((*self.arrays.real.shape, len(filled)))
        for tract, part in enumerate(np.split(to_waves(filled, offsets), offsets[1:-1], axis=1)):
            waves[tract, : part.shape[1]] = (self.contrasts[tract].matrix @ part).T
        return waves, filled[self.gaps]

    @cached_property
    def coords(self) -> dict[str, Any]:
        """The labels of the model's dims."""
        data, study = self.data, self.data.study
        tracts, columns = profile_names(data.nodes), np.array(study.design.columns)
        return {
            "scan": np.arange(len(study.scans)),
            "tract": np.array(tracts.unique(), str),
            "node": np.array([f"{tract} {node}" for tract, node in zip(tracts, data.nodes["nodeID"], strict=True)]),
            "wave": np.array([f"{tract} {order}" for tract, order in zip(tracts, data.order, strict=True)]),
            "band": BAND_STARTS[: self.band[-1] + 1],
            "group": np.array(self.groups.categories[1:], str),
            "source": np.array(SOURCES)[self.sources],
            "column": columns[study.tested],
            "covariate": np.delete(columns, study.tested),
            "missing": np.arange(len(self.gaps[0])),
        }

    @cached_property
    def _slopes(self) -> np.ndarray:
        return own_slopes(self.data.study)

    def _gaps(self) -> Gaps:
        (scans, nodes), sizes, tract = self.gaps, np.diff(self.data.offsets), self.data.tract
        starts = np.unique(scans * len(sizes) + tract[nodes], return_index=True)[1]
        columns = [self.contrasts[tract[nodes[at]]].matrix[:, [scans[at]]] for at in starts]
        return Gaps(
            tracts=tract[nodes[starts]],
            nodes=self.data.order[nodes],
            offsets=np.append(starts, len(nodes)),
            rows=np.concatenate([np.zeros(0, np.int64), *(one.indices for one in columns)]),
            weights=np.concatenate([np.zeros(0), *(one.data for one in columns)]),
            row_offsets=offsets_from_sizes(np.array([one.nnz for one in columns], np.int64)),
            basis=np.stack([np.pad(cosine_waves(size), (0, sizes.max() - size)) for size in sizes]).copy(),
            band=self.band,
        )
