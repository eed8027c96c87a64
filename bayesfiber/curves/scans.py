"""One connection in many scans, in one shape space."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from bayesfiber.core.errors import InputError, check_at_least
from bayesfiber.core.parallel import map_threads
from bayesfiber.core.subsets import spread
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.curves.pose import register_scans
from bayesfiber.shape.distinct import find_distinct
from bayesfiber.shape.space import ShapeFeatures, ShapeSpace

MAX_FIBERS = 200


@dataclass(frozen=True, eq=False, repr=False)
class Scans:
    """The features of each scan by its name, and its true number of streamlines.

    ``counts`` are those before any subsampling; a scan that has none given counts its own streamlines.
    """

    features: Mapping[str, ShapeFeatures]
    counts: Mapping[str, int] = field(default_factory=dict)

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
        register: str = "none",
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
        register : "none", "centre" or "rigid"
            For scans that are not in one space: move each one's mean position, or register its streamlines.
        """
        sizes = {name: len(scan) for name, scan in tracts.items()}
        kept = register_scans([subsample(scan, max_fibers) for scan in tracts.values()], register)
        space = space or ShapeSpace.learn(kept, coefficients, aligner=aligner)
        features = map_threads(lambda scan: space.transform(scan, jobs=1), kept, jobs)
        return cls(dict(zip(tracts, features, strict=True)), sizes | dict(counts or {}))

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
