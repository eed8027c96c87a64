"""The atlas's gray regions as a few Gaussians each, and what a person's parcellation adds to the streamlines."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine
from scipy.cluster.vq import kmeans2

from bayesfiber.atlas.profiles.region_matching import RegionMatch, Regions
from bayesfiber.atlas.standard.components import PathComponents
from bayesfiber.atlas.standard.paths import BASIS, curves_of
from bayesfiber.atlas.standard.search import similarities
from bayesfiber.core.image import Parcellation

_MOST_GAUSSIANS, _EACH_MM3 = 8, 2500.0
# How far a person's borders between regions lie from the atlas's.
_BORDER_SD_MM = 3.0
# So many ends fall in a region that has nothing to do with their bundle.
_STRAY_ENDS = 0.1
# Streamlines stop in white matter, so an end looks this far ahead for its region.
_AHEAD_MM = (0.0, 2.0, 4.0, 6.0)


@dataclass(frozen=True, eq=False)
class GrayRegions:
    """Each Gaussian's ``region``, ``volume`` in mm³, ``mean`` (gaussians, 3) and ``covariance`` (gaussians, 3, 3)."""

    regions: Regions
    region: np.ndarray
    volume: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, parcellation: Parcellation) -> "GrayRegions":
        """Of a parcellation in the atlas's space."""
        points, labels = _points(parcellation)
        voxel_mm3, rows = abs(np.linalg.det(parcellation.grid.affine)), []
        for region in range(len(parcellation.ids)):
            own = points[labels == region]
            count = int(np.clip(len(own) * voxel_mm3 / _EACH_MM3, 2, _MOST_GAUSSIANS))
            parts = kmeans2(own, own[np.linspace(0, len(own) - 1, count).astype(int)], 20)[1]
            for part in (own[parts == at] for at in np.unique(parts)):
                rows.append((region, len(part) * voxel_mm3, part.mean(axis=0), np.cov(part.T, ddof=0)))
        return cls(regions_in(parcellation), *map(np.array, zip(*rows, strict=True)))

    def start(self, person: Regions, match: RegionMatch) -> np.ndarray:
        """The (4, 4) similarity that takes the centres of the person's regions to the atlas's."""
        own = np.array([person.centres_mm[match.subject == at].mean(axis=0) for at in range(len(match.common.names))])
        both = (centres[None, :, None] for centres in (own, match.common.centres_mm))
        return np.asarray(similarities(next(both), next(both), np.ones((1, len(own))), None)[0])

    def end_evidence(self, components: PathComponents, common: np.ndarray) -> np.ndarray:
        """The log probability of each ``common`` region at either end of each component, (components, 2, regions + 1).

        The last column, for an end in no region, is 0: it says nothing.
        """
        ends, rows = curves_of(components.mean)[:, [0, -1]], np.kron(BASIS[[0, -1]], np.eye(3)).reshape(2, 3, -1)
        spread = np.einsum("eai,kij,eaj->ke", rows, components.scatter, rows, optimize=True) / 3 + _BORDER_SD_MM**2
        variances, axes = np.linalg.eigh(self.covariance)
        density = np.zeros((*spread.shape, common.max() + 1))
        for at in np.flatnonzero(common[self.region] >= 0):
            widths = variances[at] + spread[..., None]
            squares = (((ends - self.mean[at]) @ axes[at]) ** 2 / widths).sum(axis=2)
            density[..., common[self.region[at]]] += self.volume[at] * np.exp(-squares / 2) / np.sqrt(widths.prod(2))
        density += 1e-12
        shares = (1 - _STRAY_ENDS) * density / density.sum(axis=2, keepdims=True) + _STRAY_ENDS / density.shape[2]
        return np.pad(np.log(shares), ((0, 0), (0, 0), (0, 1))).astype(np.float32)


def regions_in(parcellation: Parcellation) -> Regions:
    """Its regions' names, ids and centres."""
    points, labels = _points(parcellation)
    sizes = np.maximum(np.bincount(labels, minlength=len(parcellation.ids)), 1)
    centres = np.column_stack([np.bincount(labels, axis, len(sizes)) / sizes for axis in points.T])
    return Regions(parcellation.names, tuple(parcellation.ids.tolist()), centres, parcellation.name)


def end_regions(curves: np.ndarray, parcellation: Parcellation) -> np.ndarray:
    """The region at or just beyond each end of each curve, (curves, 2), or -1."""
    ends, found = curves[:, [0, -1]], np.full((len(curves), 2), -1)
    ahead = ends - curves[:, [1, -2]]
    ahead /= np.maximum(np.linalg.norm(ahead, axis=2, keepdims=True), 1e-9)
    for step in _AHEAD_MM:
        open_ends = found < 0
        voxels = parcellation.grid.flat_index((ends + step * ahead)[open_ends])
        found[open_ends] = np.where(voxels >= 0, parcellation.regions.ravel()[voxels], -1)
    return found


def _points(parcellation: Parcellation) -> tuple[np.ndarray, np.ndarray]:
    voxels = np.argwhere(parcellation.regions >= 0)
    return apply_affine(parcellation.grid.affine, voxels), parcellation.regions[tuple(voxels.T)]
