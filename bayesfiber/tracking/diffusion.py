"""A diffusion scan and its gradient table."""

from dataclasses import dataclass

import numpy as np

from bayesfiber.core.image import Grid

# Scanners report one shell as values that scatter by tens.
_SHELL_GAP = 80.0


@dataclass(frozen=True, eq=False)
class Gradients:
    """``bvals`` (volumes,) in s/mm² and unit ``directions`` (volumes, 3) in RAS+. Both are 0 where b is 0."""

    bvals: np.ndarray
    directions: np.ndarray

    def shells(self) -> list[np.ndarray]:
        """The weighted volumes of each shell, by rising b."""
        order = np.argsort(self.bvals, kind="stable")[np.count_nonzero(self.bvals == 0) :]
        return [np.sort(part) for part in np.split(order, np.flatnonzero(np.diff(self.bvals[order]) > _SHELL_GAP) + 1)]

    def quadratic_terms(self, volumes: np.ndarray) -> np.ndarray:
        """The products that a tensor weighs, (volumes, 6)."""
        first, second = np.triu_indices(3)
        return self.directions[volumes][:, first] * self.directions[volumes][:, second]

    def determine_tensor(self, volumes: np.ndarray) -> bool:
        """Whether these volumes' directions span all six terms."""
        return len(volumes) >= 6 and np.linalg.matrix_rank(self.quadratic_terms(volumes), tol=0.02) == 6

    def distinct(self, volumes: np.ndarray) -> int:
        """How many of these directions lie over 2° from every earlier one; opposite ones are the same."""
        cosines = np.abs(self.directions[volumes] @ self.directions[volumes].T)
        return int((~np.tril(cosines > np.cos(np.radians(2)), -1).any(axis=1)).sum())


@dataclass(frozen=True, eq=False)
class DiffusionScan:
    """``signal`` (x, y, z, volumes) float32, on a ``grid`` whose axes are those nearest RAS+.

    So the order in which a file stores its voxels changes no result. ``stored`` is the file's own grid, and
    ``table_axes`` (3, 3) holds as columns the world directions of the b-vector file's x, y and z.
    """

    signal: np.ndarray
    grid: Grid
    gradients: Gradients
    stored: Grid
    table_axes: np.ndarray
    name: str = "scan"
