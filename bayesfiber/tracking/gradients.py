"""Read FSL's b-value and b-vector files."""

from pathlib import Path

import numpy as np

from bayesfiber.core.errors import InputError
from bayesfiber.core.image import Grid
from bayesfiber.core.notes import note
from bayesfiber.io.sources import stem_of
from bayesfiber.io.tables.number_rows import read_number_rows
from bayesfiber.tracking.diffusion import Gradients

B0_LIMIT = 50.0
# Some protocols have nothing lower than about 60.
_WEAKEST_LIMIT = 100.0
_ADVICE = "Give FSL's bval or bvec file."


def find_beside(image: Path, kind: str) -> Path | None:
    """The ``bval`` or ``bvec`` file of an image, under the names that BIDS, dcm2niix and FSL give it."""
    stem = stem_of(image)
    names = f"{stem}.{kind}", f"{stem}.{kind}s", f"{kind}s", f"{kind}s.txt", kind
    return next(filter(Path.is_file, map(image.with_name, names)), None)


def table_axes(grid: Grid) -> np.ndarray:
    """The world directions of FSL's three gradient axes, as columns.

    They are the voxel axes, but the first is reversed in an image whose affine has a positive determinant.
    """
    left, _, right = np.linalg.svd(grid.affine[:3, :3] / grid.voxel_size_mm)
    axes = left @ right
    return axes * [-1 if np.linalg.det(axes) > 0 else 1, 1, 1]


def read_gradients(bvals: Path, bvecs: Path, grid: Grid, volumes: int, image: str) -> tuple[Gradients, np.ndarray]:
    """The table in world space, and the volumes that it covers: a weighted one without a direction is left out."""
    values, vectors = _read_bvals(bvals, volumes, image), _read_bvecs(bvecs, volumes, image)
    limit = B0_LIMIT if values.min() <= B0_LIMIT else _WEAKEST_LIMIT
    if values.min() > limit:
        raise InputError(f"{bvals}: its lowest b-value is {values.min():g}. Include a volume with b near 0.")
    weighted = values > limit
    if (small := values[~weighted].max()) > 0:
        note(f"{bvals.name}: b-values up to {small:g} count as 0.")
    if (partial := weighted & np.isnan(vectors).any(axis=1) & ~np.isnan(vectors).all(axis=1)).any():
        raise InputError(f"{bvecs}: the vector of volume {partial.argmax()} (from 0) is incomplete. Export it again.")
    lengths = np.linalg.norm(np.nan_to_num(vectors), axis=1)
    directed = weighted & (lengths > 0.01)
    if (stray := weighted & ~directed).any() and (lengths[~weighted] > 0.5).sum() >= stray.sum() >= (~weighted).sum():
        raise InputError(
            f"{bvecs} does not match {bvals.name}: volume {stray.argmax()} (from 0) has a b-value and no direction, "
            "while those with b = 0 have one. Put both files in the order of the volumes."
        )
    if (lengths[directed] > 1.5).any():
        raise InputError(f"{bvecs}: it holds vectors of length {lengths[directed].max():.3g}. Give unit vectors.")
    if (np.abs(lengths[directed] - 1) > 0.05).any():
        note(f"{bvecs.name}: its vectors are not of length 1, so each b-value was scaled by its squared length.")
        values = values * lengths**2
    directions = np.zeros((volumes, 3))
    directions[directed] = vectors[directed] / lengths[directed, None] @ table_axes(grid).T
    used = np.flatnonzero(directed | ~weighted)
    gradients = Gradients(np.where(weighted, values, 0)[used], directions[used])
    if not gradients.determine_tensor(np.flatnonzero(gradients.bvals)):
        raise InputError(f"{bvecs}: its directions cannot determine a tensor. Give six or more that are spread out.")
    return gradients, used


def _read_bvals(path: Path, volumes: int, image: str) -> np.ndarray:
    table = read_number_rows(path, _ADVICE)
    if 1 not in table.shape:
        raise InputError(f"{path}: it has {_size(table)}, where b-values are one row or column. Is it the b-vectors?")
    values = table.ravel()
    if len(values) != volumes:
        raise _mismatch(path, f"{len(values)} b-values", volumes, image)
    if not (values >= 0).all():
        raise InputError(f"{path}: volume {(~(values >= 0)).argmax()} (from 0) has no b-value of 0 or more. Give one.")
    if not _WEAKEST_LIMIT < values.max() < 1e6:
        raise InputError(f"{path}: its highest b-value is {values.max():g}. Give them in s/mm², such as 1000.")
    return values


def _read_bvecs(path: Path, volumes: int, image: str) -> np.ndarray:
    table = read_number_rows(path, _ADVICE)
    if 3 not in table.shape:
        raise InputError(
            f"{path}: it has {_size(table)}, where b-vectors are 3 × {volumes} or {volumes} × 3. Give FSL's bvec "
            "file; MRtrix writes one with mrinfo -export_grad_fsl."
        )
    vectors = table.T if len(table) == 3 else table
    if len(vectors) != volumes:
        raise _mismatch(path, f"{len(vectors)} b-vectors", volumes, image)
    return vectors


def _size(table: np.ndarray) -> str:
    return f"{table.shape[0]} × {table.shape[1]} numbers"


def _mismatch(path: Path, held: str, volumes: int, image: str) -> InputError:
    return InputError(f"{path} does not match {image}: it has {held} for {volumes} volumes. Give this scan's table.")
