"""The HCP1065 template, its random halves, and the scores that the atlas benchmarks share."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

import bayesfiber as bf
from bayesfiber.core.image import Parcellation
from bayesfiber.core.notes import InputWarning
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.simulate.distortions import Mass, moved
from benchmarks.datasets import dataset

MASSES = {"left corona radiata": Mass((-28, -15, 25)), "right temporal stem": Mass((35, -35, 5))}


@dataclass(frozen=True)
class Case:
    """Streamlines with their true bundles, and a parcellation in their space."""

    tracts: Tractogram
    labels: np.ndarray
    parcellation: Parcellation

    def select(self, which: np.ndarray) -> "Case":
        """Some of the streamlines, as a tractogram of their own."""
        tracts = Tractogram.from_streamlines(self.tracts.select(which), self.tracts.name)
        return Case(tracts, self.labels[which], self.parcellation)

    def split(self, seed: int, share: float = 0.5) -> tuple["Case", "Case"]:
        """A random ``share`` to train on, and the rest."""
        order, cut = np.random.default_rng(seed).permutation(len(self.labels)), int(share * len(self.labels))
        return self.select(np.sort(order[:cut])), self.select(np.sort(order[cut:]))

    def turned(self) -> "Case":
        """Turned by 15° and shifted by 10 mm, with the parcellation resampled onto a 2 mm grid."""
        motion = np.eye(4)
        motion[:3, :3] = Rotation.from_rotvec(np.radians(15) * np.array([2, 1, 2]) / 3).as_matrix()
        motion[:3, 3] = 10 * np.array([1, -2, 2]) / 3
        return Case(self.tracts.transformed(motion), self.labels, moved(self.parcellation, motion, 2.0))

    def with_mass(self, mass: Mass, seed: int) -> "Case":
        """Pushed aside by a mass, with a fifth of the streamlines near it cut short."""
        cut = mass.cut_nearby(self.tracts, np.random.default_rng(seed))[0]
        return Case(mass.displace(cut), self.labels, mass.displace_regions(self.parcellation))

    def denser(self, copies: int, seed: int) -> "Case":
        """Copies of every streamline, each shifted by about a millimetre."""
        rng = np.random.default_rng(seed)
        lines = [line + rng.normal(0, 0.6, 3) for _ in range(copies) for line in self.tracts]
        return Case(Tractogram.from_streamlines(lines), np.tile(self.labels, copies), self.parcellation)

    def atlas(self) -> "bf.Atlas":
        """With default settings. The draws of a labelled fit do not enter the atlas, so they are few."""
        return bf.Atlas.build(self.tracts, self.parcellation, self.labels, draws=10, budget=1)


def motion(seed: int) -> np.ndarray:
    """A turn of 90°, 60° or 30° about a random axis, and a shift of some centimetres."""
    rng, matrix = np.random.default_rng(seed), np.eye(4)
    axis = rng.normal(size=3)
    matrix[:3, :3] = Rotation.from_rotvec(
        (90 - 30 * (seed % 3)) * axis / np.linalg.norm(axis), degrees=True
    ).as_matrix()
    matrix[:3, 3] = rng.normal(0, 40, 3)
    return matrix


def template() -> Case:
    """All 10,403 streamlines of the 106 bundles."""
    warnings.simplefilter("ignore", InputWarning)
    folder = dataset("hcp1065")
    labels = pd.read_csv(folder / "bundles.csv")["bundle"].to_numpy(str)
    return Case(bf.load_tractogram(folder / "tracts.tck"), labels, bf.load_parcellation(folder / "CerebrA.nii.gz"))


def scores(found: pd.DataFrame, truth: np.ndarray) -> dict[str, float]:
    """Unassigned counts as wrong. The calibration error is over 15 equal bins of probability."""
    right, probability = found["bundle"].to_numpy() == truth, found["probability"].to_numpy()
    gaps = np.bincount(np.minimum((15 * probability).astype(int), 14), right - probability)
    return {
        "right": right.mean(),
        "mean over bundles": pd.Series(right).groupby(truth).mean().mean(),
        "calibration error": np.abs(gaps).sum() / len(right),
        "unassigned": (found["bundle"] == "unassigned").mean(),
    }
