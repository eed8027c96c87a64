"""Checks of a scan and its gradient table."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesfiber.tracking.diffusion import DiffusionScan
from bayesfiber.tracking.propagation import limits_on, peak_field, trace
from bayesfiber.tracking.tensors import Tensors, signal_floor

DROP_OUT = 0.25
"""A slice has dropped out if it is this much darker than its other volumes predict."""

_CLEAR_GAIN, _CLEAR_ERRORS, _SEEDS = 1.15, 5.0, 3000


@dataclass(frozen=True)
class TableChange:
    """New b-vectors: row ``i`` is the file's row ``order[i]``, and row ``flipped``, if any, is then negated."""

    order: tuple[int, ...] = (0, 1, 2)
    flipped: int | None = None

    def in_world(self, scan: DiffusionScan) -> np.ndarray:
        """The matrix that does this to world directions."""
        signs = np.where(np.arange(3) == self.flipped, -1.0, 1.0)
        return scan.table_axes @ (signs[:, None] * np.eye(3)[list(self.order)]) @ scan.table_axes.T

    def applied(self, scan: DiffusionScan) -> DiffusionScan:
        """The scan with this change made to its table."""
        directions = scan.gradients.directions @ self.in_world(scan).T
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


def check_axes(scan: DiffusionScan, tensors: Tensors) -> AxisCheck:
    """Wrong axes make streamlines leave their bundles early (Jeurissen et al. 2014).

    Turning the table turns each tensor with it, so one fit serves all 24 tables.
    """
    white = tensors.definite & (tensors.fa > 0.2)
    voxels, rng = np.argwhere(white), np.random.default_rng(0)
    if not len(voxels):
        return AxisCheck({}, None)
    seeds = voxels[rng.permutation(len(voxels))[:_SEEDS]].astype(float, order="C")
    step_mm = scan.grid.voxel_size_mm.min() / 2
    # A streamline that ran in circles would be dropped as too long, and count as 0.
    limits = limits_on(scan.grid, step_mm, 40, 0, 8 * step_mm * max(scan.grid.shape))
    field, lengths = peak_field(white, tensors.direction[white][:, None]), {}
    for order, flipped in itertools.product(itertools.permutations(range(3)), (None, 0, 1, 2)):
        change = TableChange(order, flipped)
        turned = field._replace(peaks=(field.peaks @ change.in_world(scan).T).astype(np.float32))
        lengths[change] = step_mm * np.maximum(trace(turned, limits, seeds, rng)[1] - 1, 0)
    means = {change: float(each.mean()) for change, each in lengths.items()}
    # Where the anatomy cannot tell several tables apart, name the simplest.
    best = next(change for change, mean in means.items() if mean >= 0.98 * max(means.values()))
    gains = lengths[best] - lengths[TableChange()]
    clear = means[best] > _CLEAR_GAIN * means[TableChange()]
    clear &= gains.mean() > _CLEAR_ERRORS * gains.std() / np.sqrt(len(gains))
    return AxisCheck(means, best if clear else None)


def misplaced_volumes(scan: DiffusionScan, mask: np.ndarray) -> np.ndarray:
    """Volumes listed with a b of 500 or more that are nearly as bright as the mean of those listed with 0."""
    bvals, brightness = scan.gradients.bvals, scan.signal.mean(axis=(0, 1, 2), where=mask[..., None], dtype=float)
    strong = bvals >= 500
    if not strong.any():
        return np.zeros(0, np.int64)
    # Fixed tissue decays little, so a weighted volume must also stand out from its fellows, or outshine b = 0.
    unweighted, typical = brightness[bvals == 0].mean(), np.median(brightness[bvals <= bvals[strong].min() + 100])
    odd = (brightness > 0.95 * unweighted) & (brightness > 1.1 * typical)
    return np.flatnonzero(strong & (odd | (brightness > 1.05 * unweighted)))


def direction_agreement(scan: DiffusionScan, mask: np.ndarray, shell: np.ndarray) -> float:
    """How well directions explain the signal where it varies most: a median F ratio, near 1 for another scan's table.

    NaN where the shell is too small to tell.
    """
    if len(shell) < 10 or not scan.gradients.determine_tensor(shell):
        return np.nan
    signal = scan.signal[mask][:, shell]
    signal = signal[np.argsort(signal.std(axis=1))[-max(len(signal) // 20, 1) :]]
    logs = np.log(np.maximum(signal, signal_floor(scan, mask)), dtype=float)
    terms = scan.gradients.quadratic_terms(shell)
    residual = ((logs - logs @ terms @ np.linalg.pinv(terms)) ** 2).sum(axis=1)
    explained = len(shell) * logs.var(axis=1) - residual
    return float(np.median(explained / 5 / np.maximum(residual / (len(shell) - 6), 1e-12)))


def dropped_slices(scan: DiffusionScan, mask: np.ndarray) -> pd.DataFrame:
    """Slices far darker than the rest of their shell predicts: ``volume``, ``axis``, ``slice`` and ``loss``.

    A header need not say along which axis slices were taken. A dark slice barely shows along the other two, so all
    three are tried. Axes and slices are numbered as in the scan's file.
    """
    floor, found = signal_floor(scan, mask), []
    sums = np.zeros((3, max(mask.shape), scan.signal.shape[3]))
    for x, (plane, inside) in enumerate(zip(scan.signal, mask, strict=True)):
        logs = np.log(np.maximum(plane, floor)) * inside[..., None]
        sums[0, x] = logs.sum(axis=(0, 1))
        sums[1, : mask.shape[1]] += logs.sum(axis=1)
        sums[2, : mask.shape[2]] += logs.sum(axis=0)
    to_stored = np.rint(scan.stored.world_to_voxel @ scan.grid.affine).astype(int)
    for axis in range(3):
        sizes = mask.sum(axis=tuple({0, 1, 2} - {axis}))
        stored = int(np.abs(to_stored[:3, axis]).argmax())
        for index in np.flatnonzero(sizes >= max(50, sizes.max() / 5)):
            number = to_stored[stored, axis] * index + to_stored[stored, 3]
            for volume, loss in _dark_volumes(scan, sums[axis, index] / sizes[index]):
                found.append((volume, stored, number, loss))
    table = pd.DataFrame(found, columns=["volume", "axis", "slice", "loss"])
    if len(table):
        table = table[table["axis"] == table.loc[table["loss"].idxmax(), "axis"]]
    return table.sort_values(["volume", "slice"], ignore_index=True)


def _dark_volumes(scan: DiffusionScan, logs: np.ndarray) -> list[tuple[int, float]]:
    """Set aside, one by one, the volumes whose mean log signal falls far under what the others give."""
    gradients, dark = scan.gradients, []
    for shell in [np.flatnonzero(gradients.bvals == 0), *gradients.shells()]:
        directed = len(shell) >= 10 and gradients.determine_tensor(shell)
        while len(shell) > (8 if directed else 1):
            terms = gradients.quadratic_terms(shell) if directed else np.ones((len(shell), 1))
            hat = terms @ np.linalg.pinv(terms)
            residual, freedom = logs[shell] - hat @ logs[shell], np.maximum(1 - np.diag(hat), 0.05)
            worst = int(np.argmin(residual / np.sqrt(freedom)))
            if (loss := -np.expm1(residual[worst] / freedom[worst])) < DROP_OUT:
                break
            dark.append((int(shell[worst]), float(loss)))
            shell = np.delete(shell, worst)
    return dark
