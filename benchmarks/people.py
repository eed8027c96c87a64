"""Studies made from the ten real people of ``hcp10_clusters``."""

from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.spatial.transform import Rotation

import bayesfiber as bf
from bayesfiber.core.geometry import resample
from bayesfiber.curves import pose
from bayesfiber.curves.dictionary import mean_curve, runs_backwards
from bayesfiber.curves.pose import match_mean_curves, moved
from bayesfiber.shape.alignment import flip
from bayesfiber.shape.distinct import Distinct
from bayesfiber.shape.space import ShapeFeatures
from benchmarks.datasets import dataset

NODES = 16


@cache
def real_clusters() -> dict[str, dict[str, bf.Tractogram]]:
    """By fiber cluster, and then by person."""
    folder = dataset("hcp10_clusters")
    return {
        str(name): {row.subject: bf.load_tractogram(folder / row.path) for row in rows.itertuples()}
        for name, rows in pd.read_csv(folder / "scans.csv").groupby("connection")
    }


@cache
def aligned_people(cluster: str, least: int = 100) -> list[np.ndarray]:
    """The curves of those with ``least`` fibers or more, running one way, with their mean curves matched."""
    people = [resample(one, NODES) for one in real_clusters()[cluster].values() if len(one) >= least]
    people = [one - one.mean(axis=(0, 1)) for one in people]
    course = mean_curve(np.concatenate(people)) if people else None
    people = [flip(one, runs_backwards(one, course)) for one in people]
    return list(map(moved, people, match_mean_curves(np.array([one.mean(axis=0) for one in people]), "rigid")))


def large_clusters() -> list[str]:
    """Those in which eight people or more have 100 fibers."""
    return [name for name, each in real_clusters().items() if sum(len(one) >= 100 for one in each.values()) >= 8]


def random_pose(rng: Generator, shift_mm: float = 15.0, degrees: float = 10.0) -> np.ndarray:
    """A (4, 4) matrix that turns by ``degrees`` about a random axis, and shifts by up to ``shift_mm`` along each."""
    motion, axis = np.eye(4), rng.normal(size=3)
    motion[:3, :3] = Rotation.from_rotvec(axis / np.linalg.norm(axis) * degrees, degrees=True).as_matrix()
    motion[:3, 3] = rng.uniform(-shift_mm, shift_mm, 3)
    return motion


def new_person(cluster: str, fibers: int, rng: Generator, variability: float = 1.0, lean: float = 0.0) -> np.ndarray:
    """Fibers of one real person, whose mean curve is moved part of the way to a random blend of all of theirs.

    People made so are all different, and their mean curves vary ``variability`` times as much as the real ones'.
    ``lean``, up to 1, favours the fibers on one side of the bundle.
    """
    people = aligned_people(cluster)
    means = np.array([one.mean(axis=0) for one in people])
    departures, chosen = means - means.mean(axis=0), rng.integers(len(people))
    blend = np.tensordot(rng.normal(size=len(people)) / np.sqrt(len(people)), departures, 1)
    own = people[chosen] - means[chosen]
    chance = 1 + lean * np.sign(own.reshape(len(own), -1) @ _widest_mode(cluster))
    drawn = own[rng.choice(len(own), fibers, p=chance / chance.sum())] + rng.normal(0, 0.1, (fibers, 1, 3))
    return drawn + means.mean(axis=0) + variability * (0.8 * departures[chosen] + 0.6 * blend)


@cache
def bend(cluster: str) -> np.ndarray:
    """A bulge (nodes, 3) across the middle of the bundle: 1 mm, root mean square, once rigid motion is taken out."""
    course = np.mean([one.mean(axis=0) for one in aligned_people(cluster)], axis=0)
    centred = course - course.mean(axis=0)
    across = np.linalg.svd(centred)[2][2]
    bulge = (np.exp(-(((np.linspace(0, 1, NODES) - 0.5) / 0.2) ** 2))[:, None] * across).ravel()
    rigid = np.array([one.ravel() for axis in np.eye(3) for one in (np.tile(axis, NODES), np.cross(axis, centred))]).T
    bulge -= rigid @ np.linalg.lstsq(rigid, bulge)[0]
    return (bulge * np.sqrt(NODES) / np.linalg.norm(bulge)).reshape(NODES, 3)


@cache
def _widest_mode(cluster: str) -> np.ndarray:
    within = np.concatenate([one - one.mean(axis=0) for one in aligned_people(cluster)])
    return np.linalg.svd(within.reshape(len(within), -1), full_matrices=False)[2][0]


def registered(scans: Sequence[np.ndarray], rng: Generator, method: str = "rigid") -> list[np.ndarray]:
    """Curves put in random poses, and registered again as ``Scans.from_tractograms`` would."""
    posed = [moved(curves, random_pose(rng)) for curves in scans]
    nodes = np.linspace(0, NODES - 1, pose.NODES).round().astype(int)
    return list(map(moved, posed, pose.learn_registration([curves[:, nodes] for curves in posed], method)[0]))


def scans_of(curves: Mapping[str, np.ndarray]) -> bf.Scans:
    """Registered curves as ``Scans``, without the features that the population model never reads."""
    features = {}
    for name, one in curves.items():
        every, none = np.arange(len(one)), np.zeros((len(one), 3))
        features[name] = ShapeFeatures(none, none, none, one, Distinct(every, every), every, len(one), name, _space())
    return bf.Scans(features, registration=pose.Registration("rigid"))


@cache
def _space() -> bf.ShapeSpace:
    return bf.ShapeSpace.learn(bf.sample_bundles())
