"""Streamlines in world space."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from nibabel.affines import apply_affine

from bayesfiber.core.errors import InputError
from bayesfiber.core.image import Grid


@dataclass(frozen=True, eq=False, repr=False)
class Tractogram:
    """Streamlines as one array of points, in RAS+ millimetres.

    Attributes
    ----------
    points : (points, 3) float32
    offsets : (streamlines + 1,) int64
        Streamline ``i`` is ``points[offsets[i]:offsets[i + 1]]``.
    index : (streamlines,) int64
        Each streamline's position in its source, which dropping and selecting leave unchanged.
    source_count : int
        How many streamlines the source holds, dropped ones included.
    grid : Grid or None
        The reference image, where the file names one.
    per_point, per_streamline : mapping of name to array
        Values that travel with the streamlines.
    groups : mapping of name to array
        Named bundles of the source, as values of ``index``.

    Examples
    --------
    >>> tracts = bf.Tractogram.from_streamlines([[[0, 0, 0], [0, 0, 10]], [[1, 0, 0], [1, 5, 10]]])
    >>> tracts.select(tracts.ends[:, 1, 1] > 0)[0]
    """

    points: np.ndarray
    offsets: np.ndarray
    index: np.ndarray
    source_count: int
    name: str = "streamlines"
    grid: Grid | None = None
    per_point: Mapping[str, np.ndarray] = field(default_factory=dict)
    per_streamline: Mapping[str, np.ndarray] = field(default_factory=dict)
    groups: Mapping[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def from_streamlines(cls, streamlines: Iterable[np.ndarray], name: str = "streamlines") -> "Tractogram":
        """Gather arrays of shape (points, 3), in RAS+ mm."""
        lines = [np.asarray(line, np.float32) for line in streamlines]
        for position, line in enumerate(lines):
            if line.ndim != 2 or line.shape[1] != 3 or len(line) < 2 or not np.isfinite(line).all():
                raise InputError(
                    f"{name}: streamline {position} is not two or more finite points in three dimensions. "
                    "Give each streamline as an array of shape (points, 3), without NaN."
                )
        points = np.concatenate(lines) if lines else np.empty((0, 3), np.float32)
        offsets = offsets_from_sizes(np.array([len(line) for line in lines], np.int64))
        return cls(np.ascontiguousarray(points), offsets, np.arange(len(lines)), len(lines), name)

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, position: int) -> np.ndarray:
        if not isinstance(position, int | np.integer):
            raise TypeError("Indexing gives the points of one streamline. Take several with select().")
        position = range(len(self))[position]
        return self.points[self.offsets[position] : self.offsets[position + 1]]

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self[position] for position in range(len(self)))

    def __repr__(self) -> str:
        return f"<Tractogram {self.name!r}: {len(self):,} streamlines, {len(self.points):,} points>"

    @property
    def ends(self) -> np.ndarray:
        """First and last points, (streamlines, 2, 3)."""
        return np.stack([self.points[self.offsets[:-1]], self.points[self.offsets[1:] - 1]], axis=1)

    def select(self, which: np.ndarray | slice) -> "Tractogram":
        """The streamlines picked by positions, a mask or a slice, with their values and ``index``."""
        starts = self.offsets[:-1][which]
        sizes = self.offsets[1:][which] - starts
        offsets = offsets_from_sizes(sizes)
        rows = np.repeat(starts - offsets[:-1], sizes) + np.arange(offsets[-1])
        return replace(
            self,
            points=self.points.take(rows, axis=0),
            offsets=offsets,
            index=self.index[which],
            per_point={key: values.take(rows, axis=0) for key, values in self.per_point.items()},
            per_streamline={key: values[which] for key, values in self.per_streamline.items()},
        )

    def transformed(self, affine: np.ndarray) -> "Tractogram":
        """The same streamlines, moved by a (4, 4) matrix that acts on world coordinates."""
        return replace(self, points=apply_affine(affine, self.points).astype(np.float32), grid=None)


def offsets_from_sizes(sizes: np.ndarray) -> np.ndarray:
    """Where each of a run of streamlines starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)
