"""What can happen to a subject: another position, a mass that pushes tissue aside, broken and false streamlines."""

from dataclasses import dataclass, replace

import numpy as np

from bayesfiber.core.image import Grid, Parcellation
from bayesfiber.core.tractogram import Tractogram


def moved(parcellation: Parcellation, motion: np.ndarray, voxel_mm: float) -> Parcellation:
    """The parcellation after an affine ``motion`` (4, 4), resampled onto a new grid along the world's axes."""
    to_world = motion @ parcellation.grid.affine
    points = np.argwhere(parcellation.regions >= 0) @ to_world[:3, :3].T + to_world[:3, 3]
    low, high = points.min(axis=0) - 20, points.max(axis=0) + 20
    affine = np.diag([voxel_mm, voxel_mm, voxel_mm, 1.0])
    affine[:3, 3] = low
    x, y, z = np.ceil((high - low) / voxel_mm).astype(int).tolist()
    grid, back = Grid((x, y, z), affine), np.linalg.inv(motion)
    return _resampled(parcellation, grid, _centres(grid) @ back[:3, :3].T + back[:3, 3])


@dataclass(frozen=True)
class Mass:
    """A mass that pushes tissue outward by ``push_mm`` at its surface, fading as a Gaussian of ``width_mm``."""

    centre_mm: tuple[float, float, float]
    push_mm: float = 15.0
    width_mm: float = 30.0

    def displace(self, tracts: Tractogram) -> Tractogram:
        """The streamlines, bent about the mass."""
        offsets = tracts.points - np.array(self.centre_mm)
        radii = np.maximum(np.linalg.norm(offsets, axis=1, keepdims=True), 1e-6)
        return replace(tracts, points=(self.centre_mm + offsets * self._pushed(radii) / radii).astype(np.float32))

    def displace_regions(self, parcellation: Parcellation) -> Parcellation:
        """The parcellation, pushed in the same way. The mass itself has no label."""
        offsets = _centres(parcellation.grid) - np.array(self.centre_mm)
        radii = np.maximum(np.linalg.norm(offsets, axis=1, keepdims=True), 1e-6)
        steps = np.linspace(0, radii.max(), 2000)
        origins = self.centre_mm + offsets * np.interp(radii, self._pushed(steps), steps) / radii
        origins[radii[:, 0] < self.push_mm] = 1e6
        return _resampled(parcellation, parcellation.grid, origins)

    def cut_nearby(
        self,
        tracts: Tractogram,
        rng: np.random.Generator,
        share: float = 0.2,
        within_mm: float = 30.0,
        longer: bool = False,
    ) -> tuple[Tractogram, np.ndarray]:
        """Stop a ``share`` of the streamlines that pass ``within_mm`` of the centre; gives them and their mask.

        Each stops where it comes nearest, losing a fifth of its points or more. The piece that stays is the one
        with the seed, which lies anywhere along the streamline; or else the ``longer`` one.
        """
        lines, cut = list(tracts), np.zeros(len(tracts), bool)
        for position, line in enumerate(lines):
            distances = np.linalg.norm(line - np.array(self.centre_mm), axis=1)
            if len(line) >= 10 and distances.min() < within_mm and rng.random() < share:
                stop = int(np.clip(distances.argmin(), 0.2 * len(line), 0.8 * len(line)))
                seed = rng.integers(len(line))
                lines[position] = line[:stop] if (len(line) / 2 if longer else seed) < stop else line[stop:]
                cut[position] = True
        return Tractogram.from_streamlines(lines, tracts.name), cut

    def _pushed(self, radii: np.ndarray) -> np.ndarray:
        return radii + self.push_mm * np.exp(-0.5 * (radii / self.width_mm) ** 2)


def spurious(
    tracts: Tractogram, bundles: np.ndarray, count: int, rng: np.random.Generator, bridged: bool = False
) -> Tractogram:
    """Join halves of streamlines from different ``bundles``.

    The second half is shifted to meet the first; if ``bridged`` it stays in place and a straight step joins them.
    """
    lines = []
    for first in rng.integers(len(tracts), size=count):
        second = rng.choice(np.flatnonzero(bundles != bundles[first]))
        head, tail = (tracts[position][:: rng.choice([-1, 1])] for position in (first, second))
        head, tail = head[: len(head) // 2], tail[len(tail) // 2 :]
        lines.append(np.concatenate([head, tail if bridged else tail - tail[0] + head[-1]]))
    return Tractogram.from_streamlines(lines, "spurious streamlines")


def _centres(grid: Grid) -> np.ndarray:
    return np.indices(grid.shape).reshape(3, -1).T @ grid.affine[:3, :3].T + grid.affine[:3, 3]


def _resampled(parcellation: Parcellation, grid: Grid, origins_mm: np.ndarray) -> Parcellation:
    voxels = parcellation.grid.flat_index(origins_mm)
    regions = np.where(voxels >= 0, parcellation.regions.ravel()[voxels], -1).astype(np.int32).reshape(grid.shape)
    return replace(parcellation, regions=regions, white=regions < 0, grid=grid)
