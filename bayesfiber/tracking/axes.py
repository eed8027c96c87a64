"""Find flipped or swapped axes in a field of directions, by how far its streamlines run."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from bayesfiber.core.image import Grid
from bayesfiber.core.parallel import map_threads
from bayesfiber.tracking.diffusion import DiffusionScan
from bayesfiber.tracking.propagation import limits_on, peak_field, trace

_CLEAR_GAIN, _CLEAR_ERRORS, _SEEDS = 1.15, 5.0, 1500
_COHERENT_SHARE = 0.3


@dataclass(frozen=True)
class TableChange:
    """New vectors: row ``i`` is the file's row ``order[i]``, and row ``flipped``, if any, is then negated."""

    order: tuple[int, ...] = (0, 1, 2)
    flipped: int | None = None

    def in_world(self, table_axes: np.ndarray) -> np.ndarray:
        """The matrix that does this to world directions, given the file's axes."""
        signs = np.where(np.arange(3) == self.flipped, -1.0, 1.0)
        return table_axes @ (signs[:, None] * np.eye(3)[list(self.order)]) @ table_axes.T

    def applied(self, scan: DiffusionScan) -> DiffusionScan:
        """The scan with this change made to its table."""
        directions = scan.gradients.directions @ self.in_world(scan.table_axes).T
        return replace(scan, gradients=replace(scan.gradients, directions=directions))

    def __str__(self) -> str:
        moved = ["xyz"[row] for row in range(3) if self.order[row] != row]
        rows = ", ".join(f"{'-' * (row == self.flipped)}{'xyz'[source]}" for row, source in enumerate(self.order))
        if not moved:
            return "as given" if self.flipped is None else f"the {'xyz'[self.flipped]} axis is flipped"
        if len(moved) == 2 and self.flipped is None:
            return f"the {moved[0]} and {moved[1]} axes are swapped"
        return f"the axes should be {rows}"


@dataclass(frozen=True)
class AxisCheck:
    """The mean length of streamlines under each of the 24 tables, and the change that is clearly needed, if any."""

    lengths_mm: dict[TableChange, float]
    needed: TableChange | None

    def evidence(self) -> str:
        """A sentence for the message that names the change."""
        given, best = self.lengths_mm[TableChange()], self.lengths_mm[self.needed or TableChange()]
        return f"Streamlines average {given:.3g} mm as given, and {best:.3g} mm once that is put right."


class Probe:
    """Short runs of tracking through the most coherent part of a field (x, y, z, 3), whose lengths are weights."""

    def __init__(self, vectors: np.ndarray, grid: Grid) -> None:
        self._field = peak_field(*_coherent_part(vectors, grid))
        voxels = np.argwhere(self._field.rows >= 0)
        self._seeds = np.random.default_rng(0).permutation(voxels)[:_SEEDS].astype(float, order="C")
        self._step_mm = grid.voxel_size_mm.min() / 2
        # A streamline that ran in circles would be dropped as too long, and count as 0.
        self._limits = limits_on(grid, self._step_mm, 40, 0, 8 * self._step_mm * max(grid.shape))

    def lengths_mm(self, turn: np.ndarray) -> np.ndarray:
        """Each seed's streamline, once every direction is turned by a (3, 3) matrix."""
        turned = self._field._replace(peaks=(self._field.peaks[:, 0] @ turn.T).astype(np.float32)[:, None])
        return self._step_mm * np.maximum(trace(turned, self._limits, self._seeds, np.random.default_rng(0))[1] - 1, 0)


def smoothed(volume: np.ndarray, grid: Grid, voxels: float) -> np.ndarray:
    """Blurred equally in every direction, by a Gaussian whose SD is so many voxels of the grid's mean edge."""
    size = grid.voxel_size_mm
    return ndimage.gaussian_filter(volume, voxels * size.prod() ** (1 / 3) / size, truncate=2.5, axes=(0, 1, 2))


def _coherent_part(vectors: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Average each direction with its neighbours': noise would cut streamlines short under every table alike."""
    inside = np.asarray(vectors.any(axis=3))
    scatter = np.zeros((inside.sum(), 3, 3), np.float32)
    for row, column in zip(*np.tril_indices(3), strict=True):
        product = vectors[..., row] * vectors[..., column]
        scatter[:, row, column] = smoothed(product, grid, 0.6)[inside]
    values, axes = np.linalg.eigh(scatter)
    coherence = values[:, 2] - values[:, 1]
    strong = coherence >= (_COHERENT_SHARE * np.quantile(coherence, 0.95) if len(values) else 0)
    inside[inside] = strong
    return inside, axes[strong, None, :, 2]


def check_axes(vectors: np.ndarray, grid: Grid, table_axes: np.ndarray, jobs: int | None = 1) -> AxisCheck:
    """Wrong axes make streamlines leave their bundles early (Jeurissen et al. 2014).

    Turning the table turns each tensor with it, so one field of ``vectors`` serves all 24 tables.
    """
    if not vectors.any():
        return AxisCheck({}, None)
    probe = Probe(vectors, grid)
    changes = [TableChange(order, flipped) for order in itertools.permutations(range(3)) for flipped in (None, 0, 1, 2)]
    runs = map_threads(lambda change: probe.lengths_mm(change.in_world(table_axes)), changes, jobs)
    lengths = dict(zip(changes, runs, strict=True))
    means = {change: float(each.mean()) for change, each in lengths.items()}
    # Where the anatomy cannot tell several tables apart, name the simplest.
    best = next(change for change, mean in means.items() if mean >= 0.98 * max(means.values()))
    gains = lengths[best] - lengths[TableChange()]
    clear = means[best] > _CLEAR_GAIN * means[TableChange()]
    clear &= gains.mean() > _CLEAR_ERRORS * gains.std() / np.sqrt(len(gains))
    return AxisCheck(means, best if clear else None)
