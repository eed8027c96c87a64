"""Register a template image to a subject's, with DIPY."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from scipy.ndimage import gaussian_filter

from bayesfiber.core.errors import InputError
from bayesfiber.core.image import Grid, Image
from bayesfiber.core.warp import AffineWarp, values_at

_WORKING_MM = 2.0


def register(template: Image, subject: Image, method: str = "syn") -> tuple[Callable[[np.ndarray], np.ndarray], float]:
    """A function that carries template points (..., 3) into the subject, and the images' correlation under it.

    ``method`` is ``affine``, by mutual information, or ``syn``, which adds a diffeomorphism by cross-correlation.
    """
    from dipy.align import affine_registration

    if method not in ("affine", "syn"):
        raise InputError(f"There is no registration {method!r}. Choose affine or syn.")
    fixed, moving = _working_copy(template), _working_copy(subject)
    with _quiet_dipy():
        _, matrix = affine_registration(
            moving.data,
            fixed.data,
            moving_affine=moving.grid.affine,
            static_affine=fixed.grid.affine,
            pipeline=["center_of_mass", "rigid", "affine"],
            level_iters=[200, 50, 5],
        )
        carry = AffineWarp(matrix) if method == "affine" else _diffeomorphism(fixed, moving, matrix)
    inside = np.argwhere(fixed.data > 0)
    carried = np.nan_to_num(values_at(moving, carry(AffineWarp(fixed.grid.affine)(inside))))
    correlation = float(np.nan_to_num(np.corrcoef(fixed.data[tuple(inside.T)], carried)[0, 1]))
    return carry, correlation


@contextmanager
def _quiet_dipy() -> Iterator[None]:
    logger = logging.getLogger("dipy")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        yield
    finally:
        logger.setLevel(level)


def _working_copy(image: Image) -> Image:
    """Missing values as 0, on voxels of about 2 mm: finer ones cost minutes, and tracts are wider than that."""
    steps = np.maximum(1, np.floor(_WORKING_MM / image.grid.voxel_size_mm + 0.25)).astype(int)
    data = gaussian_filter(np.nan_to_num(image.data), (steps - 1) / 2)[:: steps[0], :: steps[1], :: steps[2]]
    if min(data.shape) < 16 or not np.ptp(data):
        raise InputError(f"{image.name} is too small or too flat to register. Give a whole brain, or a --transform.")
    return Image(np.ascontiguousarray(data), Grid(data.shape, image.grid.affine * [*steps, 1]), image.name)


def _diffeomorphism(fixed: Image, moving: Image, matrix: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    from dipy.align import VerbosityLevels
    from dipy.align.imwarp import SymmetricDiffeomorphicRegistration
    from dipy.align.metrics import CCMetric

    # The metric's window must fit inside the coarsest level.
    grids = (fixed.grid, moving.grid)
    shortest = min(np.multiply(grid.shape, grid.voxel_size_mm).min() / grid.voxel_size_mm.max() for grid in grids)
    levels = [30, 20, 5][0 if shortest >= 32 else 1 :]
    optimiser = SymmetricDiffeomorphicRegistration(CCMetric(3, radius=3), level_iters=levels)
    optimiser.verbosity = VerbosityLevels.NONE
    mapping = optimiser.optimize(
        fixed.data,
        moving.data,
        static_grid2world=fixed.grid.affine,
        moving_grid2world=moving.grid.affine,
        prealign=matrix,
    )
    return lambda points: np.asarray(mapping.transform_points(points.reshape(-1, 3))).reshape(points.shape)
