"""Sets of bundles and cohorts of scans, made from the labelled HCP1065 atlas."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
from numpy.random import Generator

import bayesfiber as bf
from bayesfiber.core.geometry import resample
from bayesfiber.simulate.fibers import warped
from benchmarks.datasets import dataset

FOUR_BUNDLES = (
    "Association_ArcuateFasciculusL",
    "ProjectionBrainstem_CorticospinalTractL",
    "Association_UncinateFasciculusL",
    "Association_InferiorFrontoOccipitalFasciculusL",
)
LARGEST_BUNDLE = "Association_InferiorFrontoOccipitalFasciculusR"


@cache
def labelled_atlas() -> tuple[bf.Tractogram, pd.Series]:
    """The streamlines, and the bundle of each."""
    folder = dataset("hcp1065")
    return bf.load_tractogram(folder / "tracts.tck"), pd.read_csv(folder / "bundles.csv")["bundle"]


def bundles(names: Sequence[str]) -> tuple[bf.Tractogram, np.ndarray]:
    """The streamlines of some bundles, numbered from 0, and the bundle of each."""
    tracts, labels = labelled_atlas()
    chosen = labels.isin(names).to_numpy()
    return bf.Tractogram.from_streamlines(tracts.select(chosen), "atlas bundles"), labels[chosen].to_numpy(str)


def draw_sets(count: int, rng: Generator) -> list[tuple[str, list[str]]]:
    """Sets of 2 to 6 bundles of 50 or more streamlines: half at random, half from one hemisphere and family."""
    sizes = labelled_atlas()[1].value_counts()
    large = sorted(sizes.index[sizes >= 50])
    families: dict[tuple[str, str], list[str]] = {}
    for name in large:
        if side := re.search(r"([LR])(_|$)", name):
            families.setdefault((name.split("_")[0], side[1]), []).append(name)
    neighbours = [family for family in families.values() if len(family) > 1]
    sets = []
    for kind in ["random", "neighbours"] * (count // 2):
        pool = large if kind == "random" else neighbours[rng.integers(len(neighbours))]
        sets.append((kind, rng.choice(pool, min(len(pool), rng.integers(2, 7)), replace=False).tolist()))
    return sets


def retracked(
    tracts: bf.Tractogram, count: int, rng: Generator, jitter_mm: float = 1.0, nodes: int = 60
) -> bf.Tractogram:
    """``count`` random streamlines, each bent a little in its own way, as a new tracking would give."""
    curves = resample(tracts, nodes)[rng.integers(len(tracts), size=count)]
    waves = np.cos(np.pi * np.outer(np.linspace(0, 1, nodes), np.arange(3)))
    curves += waves @ rng.normal(0, jitter_mm / np.sqrt(6), (count, 3, 3))
    return replace(bf.Tractogram.from_streamlines(curves), name=tracts.name)


def warped_cohort(
    bundle: bf.Tractogram, subjects: int, visits: int, warp_mm: float, fibers: tuple[int, int], rng: Generator
) -> tuple[dict[str, bf.Tractogram], dict[str, str]]:
    """Scans by name, and the subject of each. A subject is one smooth warp of the bundle; ``fibers`` is a range."""
    scans, subject_of = {}, {}
    for subject in range(subjects):
        own = warped(bundle, warp_mm, rng)
        for visit in range(visits):
            name = f"sub-{subject:03}_ses-{visit:02}"
            scans[name] = retracked(own, rng.integers(*fibers, endpoint=True), rng)
            subject_of[name] = name.split("_")[0]
    return scans, subject_of
