"""Small diffusion scans of three known bundles, and cohorts of them with a planted deficit."""

import json
from dataclasses import dataclass
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from bayesfiber.core.image import Grid
from bayesfiber.io.tables.files import write_table
from bayesfiber.tracking.conventions import table_axes

GRID = Grid((30, 24, 14), np.array([[2.0, 0, 0, -29], [0, 2, 0, -23], [0, 0, 2, -13], [0, 0, 0, 1]]))
BUNDLES = ("arch", "left", "right")
DEFICIT = (0.4, 0.6)
"""The stretch of ``left``, as shares of its length from the back, where a deficit lies."""

_RADIUS_MM, _MEAN_DIFFUSIVITY = 3.6, 0.8e-3


@dataclass(frozen=True, eq=False)
class Phantom:
    """A scan on ``GRID`` with its gradients in RAS+, a region at each bundle end, and the bundles' centre lines."""

    signal: np.ndarray
    bvals: np.ndarray
    directions: np.ndarray
    labels: np.ndarray
    cores: dict[str, np.ndarray]

    def save(self, prefix: Path) -> None:
        """Write ``PREFIX_dwi.nii.gz`` with its gradient files, and ``PREFIX_dseg.nii.gz``."""
        prefix.parent.mkdir(parents=True, exist_ok=True)
        nibabel.Nifti1Image(self.signal, GRID.affine).to_filename(f"{prefix}_dwi.nii.gz")
        nibabel.Nifti1Image(self.labels, GRID.affine).to_filename(f"{prefix}_dseg.nii.gz")
        np.savetxt(f"{prefix}_dwi.bval", self.bvals[None], "%g")
        np.savetxt(f"{prefix}_dwi.bvec", (self.directions @ table_axes(GRID)).T, "%.6f")


def spread_directions(count: int) -> np.ndarray:
    """Unit vectors (count, 3) on a golden spiral over half the sphere."""
    height, turn = (np.arange(count) + 0.5) / count, np.pi * (3 - np.sqrt(5)) * np.arange(count)
    return np.column_stack([np.sqrt(1 - height**2) * np.cos(turn), np.sqrt(1 - height**2) * np.sin(turn), height])


def simulate_phantom(rng: np.random.Generator, deficit: float = 0.0, directions: int = 16, snr: float = 30) -> Phantom:
    """One subject, whose bundles have their own place and an FA near 0.65, less ``deficit`` in that stretch.

    The tissue around them is isotropic, and the noise is Rician.
    """
    centres = np.indices(GRID.shape).reshape(3, -1).T @ GRID.affine[:3, :3].T + GRID.affine[:3, 3]
    fa, axes, labels = np.zeros(len(centres)), np.zeros((len(centres), 3)), np.zeros(len(centres), np.int16)
    cores = {name: core + rng.uniform(-0.8, 0.8, 3) for name, core in _cores().items()}
    for number, (name, core) in enumerate(cores.items()):
        distance, node = KDTree(core).query(centres)
        along, near = node / (len(core) - 1), distance < _RADIUS_MM
        inside = near & (along > 0) & (along < 1)
        tangents = np.gradient(core, axis=0)
        axes[inside] = (tangents / np.linalg.norm(tangents, axis=1, keepdims=True))[node[inside]]
        damaged = (name == "left") & (DEFICIT[0] <= along) & (along <= DEFICIT[1])
        fa[inside] = (rng.normal(0.65, 0.015) - deficit * damaged)[inside]
        for end in (0, 1):
            labels[(along == end) & (np.linalg.norm(centres - core[-end], axis=1) < 6)] = 2 * number + end + 1
    bvals, vectors = np.r_[0, 0, np.full(directions, 1000.0)], np.r_[np.zeros((2, 3)), spread_directions(directions)]
    # A cylindrical tensor with this FA and the usual mean diffusivity.
    excess = (fa / np.sqrt(3 - 2 * fa**2))[:, None]
    clean = 1000 * np.exp(-bvals * _MEAN_DIFFUSIVITY * (1 - excess + 3 * excess * (axes @ vectors.T) ** 2))
    clean *= (np.abs(centres) < [28, 22, 12]).all(axis=1)[:, None]
    signal = np.hypot(clean + rng.normal(0, 1000 / snr, clean.shape), rng.normal(0, 1000 / snr, clean.shape))
    return Phantom(
        np.rint(signal).astype(np.int16).reshape(*GRID.shape, -1), bvals, vectors, labels.reshape(GRID.shape), cores
    )


def simulate_bids_study(folder: Path, subjects: int, seed: int, deficit: float = 0.15) -> None:
    """Write a BIDS folder in which every second subject is a patient, with the deficit."""
    people = pd.DataFrame({"participant_id": [f"sub-{number + 1:02d}" for number in range(subjects)]})
    people["group"] = np.resize(["control", "patient"], subjects)
    for number, (subject, group) in enumerate(people.itertuples(index=False)):
        phantom = simulate_phantom(np.random.default_rng([seed, number]), deficit * (group == "patient"))
        phantom.save(folder / subject / "dwi" / subject)
    write_table(people, folder / "participants.tsv")
    (folder / "dataset_description.json").write_text(json.dumps({"Name": "Simulated", "BIDSVersion": "1.10.0"}))


def _cores() -> dict[str, np.ndarray]:
    """Curved and oblique, so that a wrong gradient axis shows."""
    along = np.linspace(-1, 1, 201)
    left = np.column_stack([-16 - 6 * (1 - along**2), 17 * along, 4 * along])
    arch = np.column_stack([6 * along, 16 * along, 5 - 10 * along**2])
    return {"arch": arch, "left": left, "right": left * [-1, 1, 1]}
