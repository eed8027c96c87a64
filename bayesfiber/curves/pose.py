"""Estimate where each scan's head lay, from the streamlines of one bundle.

A scan's mean fiber also moves with its mix of sub-bundles. So each scan is fitted to a dictionary of curves that all
scans share, with its own shares of them left free.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial.transform import Rotation

from bayesfiber.core.errors import InputError
from bayesfiber.core.geometry import resample
from bayesfiber.core.parallel import blocks
from bayesfiber.core.subsets import spread
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.curves.dictionary import Dictionary, both_ways, mean_curve, runs_backwards, squared_distances

METHODS = ("rigid", "similarity", "centre", "none")
NODES, FIBERS, SEARCH_FIBERS, TILES = 8, 200, 30, 4
ROUNDS, STEPS = 2, 8
# The pooled shares count as this many of a scan's own fibers.
PRIOR_FIBERS = 10.0
# A pose far from that of the mean curves must fit better by this many nats.
LEAP = 10.0


class Poses(NamedTuple):
    """A scan's points are ``size * point @ rotation + shift`` for the template's. Leading axes are scans or trials."""

    rotation: np.ndarray
    size: np.ndarray
    shift: np.ndarray

    def place(self, curves: np.ndarray) -> np.ndarray:
        """The template's curves (curves, nodes, 3) in each scan."""
        points = curves.reshape(-1, 3) @ (self.size[:, None, None] * self.rotation) + self.shift[:, None]
        return points.reshape(-1, *curves.shape)

    def select(self, which: np.ndarray | slice) -> "Poses":
        return Poses(*(values[which] for values in self))

    @property
    def motions(self) -> np.ndarray:
        """The (scans, 4, 4) matrices that carry each scan to the template."""
        motions = np.tile(np.eye(4), (len(self.size), 1, 1))
        motions[:, :3, :3] = self.rotation / self.size[:, None, None]
        motions[:, :3, 3] = -np.einsum("sij,sj->si", motions[:, :3, :3], self.shift)
        return motions


class Registration(NamedTuple):
    """How scans are brought into one space. The ``template`` lies in the mean pose of those first fitted."""

    method: str
    template: Dictionary | None = None

    def motions(self, scans: Sequence[np.ndarray]) -> np.ndarray:
        """The (scans, 4, 4) matrices that carry further scans, given as ``pose_curves``, into this space."""
        motions, filled = np.tile(np.eye(4), (len(scans), 1, 1)), [at for at, one in enumerate(scans) if len(one)]
        if self.template is None or not filled:
            return motions
        scans, mean = [scans[at] for at in filled], np.tensordot(self.template.share, self.template.curves, 1)
        if self.method == "centre":
            motions[filled, :3, 3] = mean.mean(axis=0) - [one.mean(axis=(0, 1)) for one in scans]
            return motions
        resized = self.method == "similarity"
        start = _fit_mean_curves(np.array([mean_curve(one) for one in scans]), mean, resized)
        motions[filled] = _refine(scans, self.template, _search(scans, self.template, start, resized), resized).motions
        return motions

    def to_dataset(self) -> xr.Dataset:
        return (self.template.to_dataset() if self.template else xr.Dataset()).assign_attrs(method=self.method)

    @classmethod
    def from_dataset(cls, stored: xr.Dataset) -> "Registration":
        return cls(stored.attrs["method"], Dictionary.from_dataset(stored) if "curves" in stored else None)


def pose_curves(tracts: Tractogram) -> np.ndarray:
    """The coarse fibers that a pose is fitted to."""
    return spread(resample(tracts, NODES), FIBERS)


def learn_registration(scans: Sequence[np.ndarray], method: str) -> tuple[np.ndarray, Registration]:
    """The (scans, 4, 4) matrices that carry ``pose_curves`` into one space, and their registration."""
    if method not in METHODS:
        raise InputError(f"There is no registration {method!r}. Choose one of {', '.join(METHODS)}.")
    motions, present = np.tile(np.eye(4), (len(scans), 1, 1)), [at for at, one in enumerate(scans) if len(one)]
    filled = [scans[at] for at in present]
    if method == "none" or not filled:
        return motions, Registration(method)
    if method == "centre":
        centre = np.mean([one.mean(axis=(0, 1)) for one in filled], axis=0)
        registration = Registration(method, Dictionary(np.tile(centre, (1, NODES, 1)), np.ones(1), 1.0))
        return registration.motions(scans), registration
    resized, means = method == "similarity", np.array([mean_curve(one) for one in filled])
    poses, typical = _align_mean_curves(means, np.array(list(map(len, filled))), resized)
    # Pooled before their mixes are allowed for, scans would put two copies of a sub-bundle into the dictionary.
    template = Dictionary.learn([moved(filled[typical], poses.motions[typical])], TILES)
    poses = _search(filled, template, poses, resized)
    for _ in range(ROUNDS):
        template = Dictionary.learn(list(map(moved, filled, poses.motions)), TILES)
        poses = _refine(filled, template, poses, resized)
    home = _mean_pose(poses, template.curves.mean(axis=(0, 1)))
    motions[present] = np.linalg.inv(home.motions[0]) @ poses.motions
    template = Dictionary(home.place(template.curves)[0], template.share, template.variance * home.size[0] ** 2)
    return motions, Registration(method, template)


def moved(points: np.ndarray, motion: np.ndarray) -> np.ndarray:
    """Points (..., 3) under a (4, 4) matrix."""
    return (points.reshape(-1, 3) @ motion[:3, :3].T + motion[:3, 3]).reshape(points.shape)


def match_mean_curves(means: np.ndarray, method: str) -> np.ndarray:
    """The (scans, 4, 4) matrices that bring the mean curves of registered scans nearest to their own mean."""
    if method not in ("rigid", "similarity"):
        return np.tile(np.eye(4), (len(means), 1, 1))
    target = means.mean(axis=0)
    for _ in range(3):
        motions = _procrustes(target, means, np.ones(means.shape[:2]), method == "similarity").motions
        target = np.mean(list(map(moved, means, motions)), axis=0)
    return motions


def _align_mean_curves(means: np.ndarray, sizes: np.ndarray, resized: bool) -> tuple[Poses, int]:
    """Generalised Procrustes analysis (Gower 1975). Also gives the most typical of the larger scans."""
    target = mean_curve(means - means.mean(axis=1, keepdims=True))
    for _ in range(STEPS):
        poses = _fit_mean_curves(means, target, resized)
        aligned = np.array(list(map(moved, means, poses.motions)))
        aligned = np.where(runs_backwards(aligned, target)[:, None, None], aligned[:, ::-1], aligned)
        target = aligned.mean(axis=0)
    misfit = ((aligned - target) ** 2).sum(axis=(1, 2)).round(3)
    return poses, int(np.where(sizes >= sizes.max() / 2, misfit, np.inf).argmin())


def _fit_mean_curves(means: np.ndarray, target: np.ndarray, resized: bool) -> Poses:
    """Heads lie roughly alike, so a curve is never turned end for end, however well it would fit."""
    means = np.where(runs_backwards(means, target)[:, None, None], means[:, ::-1], means)
    return _procrustes(target, means, np.ones(means.shape[:2]), resized)


def _procrustes(template: np.ndarray, points: np.ndarray, weight: np.ndarray, resized: bool) -> Poses:
    """The poses that lay the template's points (points, 3) best on each set (sets, points, 3)."""
    weight = (weight / weight.sum(axis=1, keepdims=True))[..., None]
    here, there = (weight * template).sum(axis=1, keepdims=True), (weight * points).sum(axis=1, keepdims=True)
    cross = (weight * (template - here)).swapaxes(1, 2) @ (points - there)
    # Any spin fits an exactly straight bundle; this nudge picks the least one.
    left, _, right = np.linalg.svd(cross + 1e-9 * np.linalg.norm(cross, axis=(1, 2), keepdims=True) * np.eye(3))
    left[:, :, 2] *= np.sign(np.linalg.det(left @ right))[:, None]
    rotation, size = left @ right, np.ones(len(points))
    if resized:
        size = np.sqrt((weight * (points - there) ** 2).sum((1, 2)) / (weight * (template - here) ** 2).sum((1, 2)))
    return Poses(rotation, size, (there - size[:, None, None] * here @ rotation)[:, 0])


def _search(scans: Sequence[np.ndarray], template: Dictionary, start: Poses, resized: bool) -> Poses:
    """The best of ``start``, and of the poses that put the scan's commonest kind of fiber on each tile."""
    found, trials = [], len(template.curves) + 1
    for block in blocks(len(scans), 200):
        fibers, real = _padded(scans[block], SEARCH_FIBERS)
        poses = start.select(block)
        crowd = template.likeness(squared_distances(fibers, fibers)) @ real[..., None]
        commonest = fibers[np.arange(len(fibers)), (crowd[..., 0] * real).argmax(axis=1)].mean(axis=1)
        steps = commonest[:, None] - poses.place(template.curves).mean(axis=2)
        shifts = poses.shift[:, None] + np.concatenate([np.zeros_like(steps[:, :1]), steps], axis=1)
        each = np.repeat(np.arange(len(fibers)), trials)
        poses = poses.select(each)._replace(shift=shifts.reshape(-1, 3))
        poses, fit = _climb(fibers[each], real[each], template, poses, resized)
        fit[::trials] += LEAP
        found.append(poses.select(np.arange(len(fibers)) * trials + fit.reshape(-1, trials).argmax(axis=1)))
    return Poses(*map(np.concatenate, zip(*found, strict=True)))


def _refine(scans: Sequence[np.ndarray], template: Dictionary, start: Poses, resized: bool) -> Poses:
    parts = blocks(len(scans), 50)
    found = [_climb(*_padded(scans[part], FIBERS), template, start.select(part), resized)[0] for part in parts]
    return Poses(*map(np.concatenate, zip(*found, strict=True)))


def _climb(
    fibers: np.ndarray, real: np.ndarray, template: Dictionary, poses: Poses, resized: bool
) -> tuple[Poses, np.ndarray]:
    """Expectation–maximisation of each scan's pose and shares; also gives each one's log posterior."""
    tiles, flat, prior = both_ways(template.curves), fibers.reshape(*real.shape, -1), PRIOR_FIBERS * template.share
    share = np.tile(template.share, (len(fibers), 1))
    for _ in range(STEPS):
        squared = squared_distances(poses.place(tiles), fibers) / poses.size[:, None, None] ** 2
        joint = np.tile(share, 2)[..., None] * template.likeness(squared)
        density = joint.sum(axis=1)
        fit = (real * np.log(density)).sum(axis=1) + np.log(share) @ prior
        belongs = joint * (real / density)[:, None]
        share = belongs.reshape(len(fibers), 2, len(prior), -1).sum(axis=(1, 3)) + prior
        share /= share.sum(axis=1, keepdims=True)
        pull = belongs / (template.variance + squared)
        weight = pull.sum(axis=2)
        centres = (pull @ flat / weight[..., None]).reshape(len(fibers), -1, 3)
        poses = _procrustes(tiles.reshape(-1, 3), centres, np.repeat(weight, NODES, axis=1), resized)
    return poses, fit


def _padded(scans: Sequence[np.ndarray], limit: int) -> tuple[np.ndarray, np.ndarray]:
    """At most ``limit`` fibers of each scan as one array, and which rows are real."""
    sizes = np.minimum(list(map(len, scans)), limit)
    real = np.arange(sizes.max()) < sizes[:, None]
    fibers = np.zeros((*real.shape, NODES, 3))
    fibers[real] = np.concatenate([spread(one, limit) for one in scans])
    return fibers, real.astype(float)


def _mean_pose(poses: Poses, centre: np.ndarray) -> Poses:
    rotation, size = Rotation.from_matrix(poses.rotation).mean().as_matrix(), np.exp(np.log(poses.size).mean())
    shift = poses.place(centre[None, None]).mean(axis=(0, 1, 2)) - size * centre @ rotation
    return Poses(rotation[None], size[None], shift[None])
