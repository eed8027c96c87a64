"""Put features into the units that the priors are stated in."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from bayesfiber.core.errors import InputError
from bayesfiber.core.subsets import spread
from bayesfiber.shape.space import ShapeFeatures

# Variation below this, in mm or radians, is rounding or noise, and must not be blown up to the size of the rest.
LEAST_SCALE = {"shape": 0.1, "translation": 0.1, "rotation": 0.01}
CELLS, FIBERS_PER_CELL = 6, 10


@dataclass(frozen=True, eq=False)
class Scaling:
    """Centres each feature, and gives each component one scale, so that its geometry is kept."""

    components: tuple[str, ...]
    sizes: tuple[int, ...]
    centre: np.ndarray
    scale: np.ndarray

    @classmethod
    def learn(cls, points: np.ndarray, components: Sequence[str], coefficients: int) -> "Scaling":
        """From unscaled features (fibers, features)."""
        if len(points) == 0:
            raise InputError("No scan holds any streamline. Check the tracking or selection that made them.")
        sizes = tuple(coefficients if name == "shape" else 3 for name in components)
        variances = np.split(points.var(axis=0), np.cumsum(sizes)[:-1])
        scales = [
            max(np.sqrt(part.mean()), LEAST_SCALE[name]) for name, part in zip(components, variances, strict=True)
        ]
        return cls(tuple(components), sizes, points.mean(axis=0), np.repeat(scales, sizes))

    def local(self, scans: Sequence[np.ndarray]) -> "Scaling":
        """The same, with each feature in units of its spread within a sub-bundle of one scan, by Ward's clustering.

        Every cluster of scans pays for its own Gaussians. Under a prior much wider than they are, that cost would
        outweigh any difference between scans.
        """
        from scipy.cluster.hierarchy import fcluster, ward

        squares, freedom = np.zeros(len(self.scale)), 0
        for points in scans:
            points = spread(points, 300) / self.scale
            if len(points) > 1:
                cells = fcluster(ward(points), np.clip(len(points) // FIBERS_PER_CELL, 1, CELLS), "maxclust")
                squares += sum(points[cells == cell].var(axis=0) * (cells == cell).sum() for cell in np.unique(cells))
                freedom += len(points) - len(np.unique(cells))
        # Counting one fiber at the overall scale keeps tiny scans from giving a spread of nothing.
        return self.by_feature(self.scale * np.sqrt((squares + 1) / (freedom + 1)))

    def by_feature(self, scale: np.ndarray) -> "Scaling":
        """The same, with a scale for each feature."""
        least = np.repeat([LEAST_SCALE[name] for name in self.components], self.sizes)
        return replace(self, scale=np.maximum(scale, least))

    @property
    def names(self) -> list[str]:
        """Of the features, such as ``shape_1`` and ``translation_x``."""
        return [
            f"{name}_{axis + 1 if name == 'shape' else 'xyz'[axis]}"
            for name, size in zip(self.components, self.sizes, strict=True)
            for axis in range(size)
        ]

    def apply(self, features: ShapeFeatures, rows: np.ndarray) -> np.ndarray:
        """The scaled features of some streamlines."""
        return (features.matrix(self.components)[rows] - self.centre) / self.scale

    def undo(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Each component of scaled points, back in mm or radians."""
        parts = np.split(points * self.scale + self.centre, np.cumsum(self.sizes)[:-1], axis=1)
        return dict(zip(self.components, parts, strict=True))

    def to_dataset(self) -> xr.Dataset:
        """For storing with a posterior."""
        variables = {"centre": self.centre, "scale": self.scale, "block": np.repeat(self.components, self.sizes)}
        return xr.Dataset({name: ("feature", values) for name, values in variables.items()}, {"feature": self.names})

    @classmethod
    def from_dataset(cls, stored: xr.Dataset) -> "Scaling":
        """The inverse of ``to_dataset``."""
        blocks = stored["block"].values.tolist()
        components = tuple(dict.fromkeys(blocks))
        return cls(components, tuple(map(blocks.count, components)), stored["centre"].values, stored["scale"].values)
