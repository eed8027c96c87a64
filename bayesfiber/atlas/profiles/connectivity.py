"""Describe streamlines by gray regions and by their own form. Nothing here depends on where the brain lies."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array

from bayesfiber.atlas.profiles.form import NODES, STRIDE, form_of
from bayesfiber.atlas.profiles.region_field import RegionField, trilinear
from bayesfiber.atlas.profiles.region_matching import Regions
from bayesfiber.atlas.profiles.seed_counts import DEFAULT_SAMPLES, seed_counts
from bayesfiber.core.arguments import PathLike
from bayesfiber.core.errors import InputError
from bayesfiber.core.geometry import resample
from bayesfiber.core.image import Grid, Parcellation
from bayesfiber.core.parallel import blocks, map_threads
from bayesfiber.core.spaces import check_ends_near_regions, check_same_space
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.core.traversal import crossings

# Added to each region's share of a cell's ends, so that log odds do not depend on the tractogram's density.
PSEUDO_SHARE = 5e-4
_BLOCK = 2048


@dataclass(frozen=True, eq=False, repr=False)
class Profiles:
    """What the atlas models know of each streamline.

    Attributes
    ----------
    connectivity : (streamlines, regions)
        Where the streamlines that share its path end (Tunç 2016).
    course, ends : (streamlines, regions)
        The gray matter that it runs past, and that about its two ends. In all three a row sums to 1, or to 0
        where there is nothing to go by.
    form : (streamlines, 7)
        The quantities of ``FORM``.
    log_odds : (streamlines, regions)
        The connectivity as mean log odds against reaching no region (Tunç 2013).
    curves : (streamlines, nodes, 3)
        In RAS+ mm, for pictures only.
    index : (streamlines,)
        Positions in the source, which holds ``source_count`` streamlines.
    """

    connectivity: np.ndarray
    course: np.ndarray
    ends: np.ndarray
    form: np.ndarray
    log_odds: np.ndarray
    curves: np.ndarray
    index: np.ndarray
    regions: Regions
    source_count: int
    name: str = "streamlines"

    def __len__(self) -> int:
        return len(self.index)

    def __repr__(self) -> str:
        return f"<Profiles of {self.name!r}: {len(self):,} streamlines, {len(self.regions.names)} regions>"

    @property
    def usable(self) -> np.ndarray:
        """Whether a streamline comes near any region. The others are never assigned."""
        return np.asarray(self.course.any(axis=1))

    def select(self, which: np.ndarray | slice) -> "Profiles":
        """The streamlines picked by positions, a mask or a slice."""
        return replace(self, **{name: getattr(self, name)[which] for name in _ARRAYS})

    def merged(self, into: np.ndarray, regions: Regions) -> "Profiles":
        """The same streamlines over other regions; ``into`` gives each present one's position there, or -1."""
        table = (into[:, None] == np.arange(len(regions.names))).astype(np.float32)
        if np.array_equal(table, np.eye(*table.shape)) and len(into) == len(regions.names):
            return replace(self, regions=regions)
        shares: dict[str, Any] = {
            name: _shares(getattr(self, name) @ table) for name in ("connectivity", "course", "ends")
        }
        odds = np.exp(self.log_odds) @ table if self.log_odds.shape[1] else self.log_odds
        return replace(self, **shares, log_odds=np.log(np.where(odds > 0, odds, PSEUDO_SHARE)), regions=regions)

    def sample(self, limit: int, seed: int) -> np.ndarray:
        """Positions of up to ``limit`` usable streamlines, in a random order that is not the file's."""
        order = np.argsort(content_keys(self.curves[:, [0, -1]], seed), kind="stable")
        return order[self.usable[order]][:limit]

    @classmethod
    def joined(cls, parts: Sequence["Profiles"]) -> "Profiles":
        """One after another. The parts must have the same regions."""
        arrays: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts]) for name in _ARRAYS}
        return replace(parts[-1], **arrays)


_ARRAYS = tuple(field.name for field in fields(Profiles) if field.type is np.ndarray)


@dataclass(frozen=True, eq=False)
class Profiler:
    """One subject's tables, from which any streamline in that subject gets its profile.

    ``reach`` (cells, regions + 1) holds the shares of the streamlines through each cell that end in each region,
    and last in none. It is all zero where none passes.
    """

    field: RegionField
    reach: np.ndarray

    @classmethod
    def from_tracts(cls, field: RegionField, chunks: Iterable[Tractogram], jobs: int | None = None) -> "Profiler":
        """Count ends, one chunk of a tractogram at a time. Each streamline counts by its length in the cell."""
        reach = np.zeros((len(field.closest), len(field.regions.names) + 1), np.float32)
        for chunk in _checked(chunks, field.parcellation):
            for counts in map_threads(partial(_count_ends, field, chunk), blocks(len(chunk), 2 * _BLOCK), jobs):
                reach[counts.col, counts.row] += counts.data
        return cls._from_counts(field, reach)

    @classmethod
    def of(
        cls,
        field: RegionField,
        chunks: Iterable[Tractogram],
        source: Iterable[Tractogram] | PathLike | None,
        samples: int,
        jobs: int | None,
    ) -> "Profiler":
        """From a subject's own ``chunks``, which are all read and checked, or from those of another ``source``.

        A ``source`` that is a path is the folder of a probtrackx2 run with that many ``samples``.
        """
        if source is None:
            return cls.from_tracts(field, chunks, jobs)
        for _ in _checked(chunks, field.parcellation):
            pass
        if isinstance(source, str | os.PathLike):
            return cls._from_counts(field, seed_counts(field, source, samples))
        return cls.from_tracts(field, source, jobs)

    @classmethod
    def _from_counts(cls, field: RegionField, counts: np.ndarray) -> "Profiler":
        """From counts (cells, regions + 1), which become shares in place."""
        counts /= np.maximum(counts.sum(axis=1, keepdims=True), 1e-30)
        return cls(field, counts)

    def profiles(self, tracts: Tractogram, jobs: int | None = None, *, log_odds: bool = True) -> Profiles:
        """Describe streamlines. Without ``log_odds`` that array has no columns."""
        table = self._log_odds if log_odds else None
        cuts = blocks(len(tracts), _BLOCK) or [slice(0, 0)]
        return Profiles.joined(map_threads(lambda block: self._describe(tracts, block, table), cuts, jobs))

    @cached_property
    def _log_odds(self) -> np.ndarray:
        """Log odds by cell, and in a last column whether any streamline passes, to average over those cells."""
        table = np.log(self.reach + np.float32(PSEUDO_SHARE))
        table -= table[:, -1:].copy()
        table[:, -1] = self.reach.any(axis=1)
        return table

    def _describe(self, tracts: Tractogram, block: slice, log_odds: np.ndarray | None) -> Profiles:
        field = self.field
        part = replace(tracts, offsets=tracts.offsets[block.start : block.stop + 1])
        visits = incidence(part, field.grid)
        curves = resample(part, NODES)
        ends = trilinear(field.grid, curves[:, [0, -1]].reshape(-1, 3)) @ field.nearness
        sums = np.ones((len(part), 1), np.float32) if log_odds is None else visits @ log_odds
        return Profiles(
            connectivity=_shares((visits @ self.reach)[:, :-1]),
            course=_shares(visits @ field.nearness),
            ends=_shares(ends[::2] + ends[1::2]),
            form=form_of(curves, field.radius_mm),
            log_odds=sums[:, :-1] / np.maximum(sums[:, -1:], 1e-30),
            curves=curves[:, ::STRIDE].astype(np.float32),
            index=tracts.index[block],
            regions=field.regions,
            source_count=tracts.source_count,
            name=tracts.name,
        )


def connectivity_profiles(
    tracts: Tractogram,
    parcellation: Parcellation,
    *,
    source: Tractogram | PathLike | None = None,
    samples: int = DEFAULT_SAMPLES,
    jobs: int | None = None,
) -> Profiles:
    """Describe each streamline by the gray regions that it connects, passes and ends in, and by its form.

    Parameters
    ----------
    tracts, parcellation
        In the same space, which may be any.
    source
        What gives the connectivity, if not ``tracts`` itself: another tractogram of the same subject, usually denser,
        or the folder of a probtrackx2 run with ``samples`` samples a voxel.

    Returns
    -------
    Profiles
        A row for each streamline, as the atlas models take them.

    Examples
    --------
    >>> profiles = bf.connectivity_profiles(bf.load_tractogram("tracts.tck"), bf.load_parcellation("aparc.nii.gz"))
    """
    chunks = [source] if isinstance(source, Tractogram) else source
    return Profiler.of(RegionField.of(parcellation), [tracts], chunks, samples, jobs).profiles(tracts, jobs)


def _checked(chunks: Iterable[Tractogram], parcellation: Parcellation) -> Iterator[Tractogram]:
    """The chunks of a tractogram, refused if there is no streamline or they are not in the parcellation's space."""
    for position, chunk in enumerate(chunks):
        if position == 0 and not len(chunk):
            raise InputError(f"{chunk.name}: it holds no usable streamlines. Check the tracking that made it.")
        check_same_space(chunk, parcellation.grid, parcellation.name)
        if position == 0:
            check_ends_near_regions(chunk, parcellation)
        yield chunk


def content_keys(ends: np.ndarray, seed: int) -> np.ndarray:
    """Random-looking keys from streamlines' ends (streamlines, 2, 3): a choice by key ignores order and direction."""
    mixers = np.random.default_rng(seed).integers(2**62, size=4, dtype=np.uint64) * np.uint64(2) + np.uint64(1)
    keys = (np.rint(ends * 50).astype(np.int64).sum(axis=1).astype(np.uint64) * mixers[:3]).sum(axis=1)
    return (keys ^ (keys >> np.uint64(29))) * mixers[3]


def incidence(tracts: Tractogram, grid: Grid, block: slice = slice(None)) -> csr_array:
    """Each streamline's length in each voxel, (streamlines, voxels)."""
    voxels, lengths, offsets = crossings(tracts, grid, block)
    lengths[voxels < 0] = 0
    return csr_array((lengths, np.maximum(voxels, 0), offsets), (len(offsets) - 1, int(np.prod(grid.shape))))


def _count_ends(field: RegionField, tracts: Tractogram, block: slice) -> coo_array:
    """The ends in each region of the streamlines through each cell, (regions + 1, cells)."""
    offsets = tracts.offsets[block.start : block.stop + 1]
    ends = field.regions_at(tracts.points[np.column_stack([offsets[:-1], offsets[1:] - 1]).ravel()])
    shape = len(field.regions.names) + 1, len(offsets) - 1
    reached = csr_array((np.ones(len(ends), np.float32), (ends, np.arange(len(ends)) // 2)), shape)
    return (reached @ incidence(tracts, field.grid, block)).tocoo()


def _shares(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(rows.sum(axis=1, keepdims=True), 1e-30)
