"""Seed, trace and select, until enough streamlines are kept."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from bayesfiber.core.errors import InputError
from bayesfiber.core.image import Grid, Image
from bayesfiber.core.progress import stage
from bayesfiber.core.streaming import map_stream
from bayesfiber.core.tractogram import Tractogram, offsets_from_sizes
from bayesfiber.core.traversal import crossings
from bayesfiber.tracking.diffusion import DiffusionScan
from bayesfiber.tracking.odfs import fiber_odfs
from bayesfiber.tracking.propagation import KEPT, Field, limits_on, odf_field, peak_field, trace
from bayesfiber.tracking.settings import Tracking
from bayesfiber.tracking.tensors import Tensors

_POINTS_A_BATCH = 1_000_000
_FIRST_REGION_FATE = 4


@dataclass(frozen=True, eq=False)
class TrackingRegions:
    """Masks, each on its own grid. A streamline starts in ``seed``, passes every ``include`` and no ``exclude``."""

    seed: Image | None = None
    include: Sequence[Image] = ()
    exclude: Sequence[Image] = ()


def white_matter(tensors: Tensors, gfa: np.ndarray, settings: Tracking, name: str) -> np.ndarray:
    """Where streamlines may run.

    A tensor that is not positive definite stops none: in the densest bundles noise makes many such.
    """
    white = tensors.mask & (tensors.fa >= settings.min_fa) & (gfa >= settings.min_gfa)
    if not white.any():
        raise InputError(
            f"{name}: no voxel has an FA of {settings.min_fa:g} and a GFA of {settings.min_gfa:g}; the highest are "
            f"{tensors.fa.max():.2f} and {gfa.max():.2f}. Check the scan and mask, or lower --min-fa or --min-gfa."
        )
    return white


def direction_field(scan: DiffusionScan, tensors: Tensors, white: np.ndarray, settings: Tracking) -> Field:
    """What the chosen algorithm follows."""
    if settings.algorithm == "fact":
        return peak_field(white, tensors.direction[white][:, None])
    odfs = fiber_odfs(scan, tensors, white)
    if settings.algorithm == "peak":
        with stage("Finding the peaks"):
            return peak_field(white, odfs.peaks())
    assert settings.max_angle is not None
    return odf_field(white, *odfs.amplitudes(), settings.max_angle)


@dataclass(eq=False)
class Tracker:
    """One run of tracking, with `Tracking.filled` settings. It counts the ``seeds`` tried, ``kept`` and ``lost``."""

    directions: Field
    grid: Grid
    settings: Tracking
    regions: TrackingRegions = field(default_factory=TrackingRegions)
    seeds: int = 0
    kept: int = 0
    lost: Counter[str] = field(default_factory=Counter)

    def chunks(self, seed: int, jobs: int | None = None) -> Iterator[Tractogram]:
        """Kept streamlines, a batch at a time. A batch has its own random numbers, so threads change nothing."""
        rules = self.settings
        assert rules.count and rules.max_seeds and rules.step_mm and rules.max_angle
        assert rules.min_length_mm is not None and rules.max_length_mm
        limits = limits_on(self.grid, rules.step_mm, rules.max_angle, rules.min_length_mm, rules.max_length_mm)
        size, most = max(1, min(4000, _POINTS_A_BATCH // (limits.max_steps + 2))), rules.max_seeds
        voxels, to_scan = self._seed_voxels()

        def batch(first: int) -> tuple[Tractogram, np.ndarray]:
            rng = np.random.default_rng([seed, first])
            places = voxels[rng.integers(len(voxels), size=size)] + rng.uniform(-0.5, 0.5, (size, 3))
            seeds = np.einsum("ij,nj->ni", to_scan[:3, :3], places[: most - first]) + to_scan[:3, 3]
            points, sizes, fates = trace(self.directions, limits, np.ascontiguousarray(seeds), rng)
            traced = np.flatnonzero(fates == KEPT)
            return self._selected(Tractogram(points, offsets_from_sizes(sizes[traced]), traced, size), fates), fates

        with stage("Tracking", rules.count) as advance:
            for tracts, fates in map_stream(batch, range(0, most, size), jobs):
                if len(tracts) >= rules.count - self.kept:
                    tracts = tracts.select(slice(rules.count - self.kept))
                    fates = fates[: tracts.index[-1] + 1]
                self._count(fates)
                advance(len(tracts))
                yield tracts
                if self.kept == rules.count:
                    return

    def _seed_voxels(self) -> tuple[np.ndarray, np.ndarray]:
        """Voxels to seed in, and the matrix from their grid to the scan's."""
        region = self.regions.seed
        if region is None:
            return np.argwhere(self.directions.rows >= 0), np.eye(4)
        return np.argwhere(region.data > 0), self.grid.world_to_voxel @ region.grid.affine

    def _selected(self, tracts: Tractogram, fates: np.ndarray) -> Tractogram:
        rules = [(one, True) for one in self.regions.include] + [(one, False) for one in self.regions.exclude]
        for fate, (region, wanted) in enumerate(rules, _FIRST_REGION_FATE):
            right = passes(tracts, region) == wanted
            fates[tracts.index[~right]] = fate
            tracts = tracts.select(right)
        return tracts

    def _count(self, fates: np.ndarray) -> None:
        reasons = [
            "seeds outside white matter, or without a direction",
            f"streamlines shorter than {self.settings.min_length_mm:g} mm",
            f"streamlines longer than {self.settings.max_length_mm:g} mm",
            *(f"streamlines that miss {region.name}" for region in self.regions.include),
            *(f"streamlines that enter {region.name}" for region in self.regions.exclude),
        ]
        kept, *lost = np.bincount(fates, minlength=len(reasons) + 1).tolist()
        self.seeds, self.kept = self.seeds + len(fates), self.kept + kept
        for reason, count in zip(reasons, lost, strict=True):
            self.lost[reason] += count


def passes(tracts: Tractogram, region: Image) -> np.ndarray:
    """Whether each streamline enters a mask, at a point or between two."""
    visits = crossings(tracts, region.grid)
    inside = np.append(0, np.cumsum((visits.voxels >= 0) & (region.data.ravel()[visits.voxels] > 0)))
    return np.diff(inside[visits.offsets]) > 0
