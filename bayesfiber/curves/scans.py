"""One connection in many scans, in one shape space."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from bayesfiber.core.errors import InputError, check_at_least
from bayesfiber.core.geometry import lengths_mm
from bayesfiber.core.parallel import map_threads
from bayesfiber.core.progress import stage
from bayesfiber.core.subsets import spread
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.curves.pose import Registration, learn_registration, pose_curves
from bayesfiber.shape.distinct import find_distinct
from bayesfiber.shape.space import ShapeFeatures, ShapeSpace

MAX_FIBERS = 200


@dataclass(frozen=True, eq=False, repr=False)
class Scans:
    """The features of each scan by its name, and its true number of streamlines.

    Attributes
    ----------
    counts
        Those before any subsampling; a scan that has none given counts its own streamlines.
    registration, motions
        How the scans were brought into one space, and the (4, 4) matrix that carried each there.
    lengths_mm
        Each scan's mean length of streamline, as it was given.

    Examples
    --------
    >>> scans = bf.Scans.from_tractograms({name: bf.sample_bundles(name, "AF_L") for name in ("sub_1", "sub_2")})
    """

    features: Mapping[str, ShapeFeatures]
    counts: Mapping[str, int] = field(default_factory=dict)
    registration: Registration = field(default_factory=lambda: Registration("none"))
    motions: Mapping[str, np.ndarray] = field(default_factory=dict)
    lengths_mm: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if len(self.features) < 2:
            raise InputError(f"There is nothing to compare in {len(self.features)} scan. Give at least 2.")
        if strangers := set(self.counts) - set(self.features):
            raise InputError(f"There is a count for {min(strangers)}, but no such scan. Use the same names for both.")
        for name, features in self.features.items():
            if not features.space.same_as(self.space):
                raise InputError(f"Scan {name} is in another shape space than the first. Transform all with one space.")
        counts = {name: self.counts.get(name, len(features)) for name, features in self.features.items()}
        object.__setattr__(self, "counts", counts)

    @classmethod
    def from_tractograms(
        cls,
        tracts: Mapping[str, Tractogram],
        *,
        counts: Mapping[str, int] | None = None,
        space: ShapeSpace | None = None,
        coefficients: int | Literal["auto"] = 3,
        max_fibers: int | None = MAX_FIBERS,
        register: str = "rigid",
        aligner: str = "fast",
        jobs: int | None = None,
    ) -> "Scans":
        """Subsample, register and transform each scan.

        Parameters
        ----------
        counts : mapping, optional
            The true counts, where the tractograms are already subsampled.
        space : ShapeSpace, optional
            A stored space to apply. Otherwise one with ``coefficients`` is learned from these scans.
        max_fibers : int or None
            The most distinct fibers to keep of each scan.
        register : "rigid", "similarity", "centre" or "none"
            ``rigid`` takes out where each head lay, and ``similarity`` its size too. ``centre`` subtracts each scan's
            mean position, as Zhang et al. 2019 do. ``none`` is for scans that are already in one template.
        """
        sizes = {name: len(scan) for name, scan in tracts.items()}
        kept = {name: subsample(scan, max_fibers) for name, scan in tracts.items()}
        lengths = {name: float(lengths_mm(scan).mean()) for name, scan in kept.items() if len(scan)}
        with stage("Estimating each scan's pose"):
            motions, registration = learn_registration(list(map(pose_curves, kept.values())), register)
        posed = [scan.transformed(motion) for scan, motion in zip(kept.values(), motions, strict=True)]
        space = space or ShapeSpace.learn(posed, coefficients, aligner=aligner)
        with stage("Aligning the streamlines"):
            features = map_threads(lambda scan: space.transform(scan, jobs=1), posed, jobs)
        named, carried = dict(zip(tracts, features, strict=True)), dict(zip(tracts, motions, strict=True))
        return cls(named, sizes | dict(counts or {}), registration, carried, lengths)

    @cached_property
    def curves(self) -> dict[str, np.ndarray]:
        """Each scan's distinct fibers (fibers, nodes, 3), in the common space."""
        return {str(name): one.curves[one.distinct.first] for name, one in self.features.items()}

    def size_of(self, name: str) -> float:
        """The factor by which the registration shrank a scan."""
        return float(np.linalg.det(self.motions.get(name, np.eye(4))) ** (-1 / 3))

    @property
    def space(self) -> ShapeSpace:
        """The one that all features are in."""
        return next(iter(self.features.values())).space

    def __len__(self) -> int:
        return len(self.features)

    def __repr__(self) -> str:
        return f"<Scans: {len(self)} scans, {sum(map(len, self.features.values())):,} fibers>"


def subsample(tracts: Tractogram, max_fibers: int | None) -> Tractogram:
    """The distinct fibers, or an even sample of them."""
    check_at_least(1, max_fibers=max_fibers)
    return tracts.select(spread(find_distinct(tracts).first, max_fibers or len(tracts)))
