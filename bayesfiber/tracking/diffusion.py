"""A diffusion scan and its gradient table."""

from dataclasses import dataclass

import numpy as np

from bayesfiber.core.image import Grid

# Scanners report one shell as values that scatter by tens.
_SHELL_GAP = 80.0


@dataclass(frozen=True, eq=False)
class Gradients:
    """``bvals`` (volumes,) in s/mm² and unit ``directions`` (volumes, 3) in RAS+, which are 0 where there is none.

    Volumes with b up to ``b0_threshold`` are the unweighted reference. ``source`` says how the table was read.
    """

    bvals: np.ndarray
    directions: np.ndarray
    b0_threshold: float = 0.0
    source: str = ""

    @property
    def unweighted(self) -> np.ndarray:
        """Which volumes are the reference."""
        return self.bvals <= self.b0_threshold

    def shells(self) -> list[np.ndarray]:
        """The weighted volumes of each shell, by rising b."""
        shells: list[list[int]] = []
        for volume in np.argsort(self.bvals, kind="stable")[np.count_nonzero(self.unweighted) :]:
            first, last = self.bvals[[shells[-1][0], shells[-1][-1]]] if shells else (-np.inf, -np.inf)
            # The second rule keeps the finely graded b-values of a q-space grid from forming one shell.
            if self.bvals[volume] - last > _SHELL_GAP or self.bvals[volume] > 1.15 * first + _SHELL_GAP:
                shells.append([])
            shells[-1].append(volume)
        return [np.sort(shell) for shell in shells]

    def in_words(self, volumes: np.ndarray) -> str:
        """Such as "2 at b = 0 and 30 at b = 1000 s/mm²"."""
        groups = (np.intersect1d(one, volumes) for one in (np.flatnonzero(self.unweighted), *self.shells()))
        parts = [f"{len(group)} at b = {self.bvals[group].mean():.0f}" for group in groups if len(group)]
        if len(parts) > 7:
            return f"{len(volumes)} at b = {self.bvals[volumes].min():.0f} to {self.bvals[volumes].max():.0f} s/mm²"
        return f"{' and '.join(filter(None, [', '.join(parts[:-1]), parts[-1]]))} s/mm²"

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
