"""The standard atlas once it lies in one person: it weighs any of their streamlines against its components."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesfiber.atlas.standard.adaptation import Adapter, Pose
from bayesfiber.atlas.standard.densities import NearScorer, Shortlist
from bayesfiber.atlas.standard.gray_regions import end_regions
from bayesfiber.atlas.standard.paths import NODES, moved, paths_of
from bayesfiber.core.geometry import resample
from bayesfiber.core.image import Parcellation
from bayesfiber.core.tractogram import Tractogram

# The components of no bundle were learned from unlabelled streamlines, many of which do belong to one.
_BACKGROUND_SHARE = 0.6
# Densities are raised to the power of one over this. A person's streamlines stray from the atlas together, so its
# fine distinctions hold less than 18 independent coordinates would say.
_TEMPERATURE = 3.0


@dataclass(frozen=True, eq=False)
class Curves:
    """Streamlines at equal steps, (streamlines, NODES, 3), with their positions in a source of ``source_count``."""

    curves: np.ndarray
    index: np.ndarray
    source_count: int

    @classmethod
    def of(cls, tracts: Tractogram) -> "Curves":
        """In single precision, which is all that the file had."""
        return cls(resample(tracts, NODES).astype(np.float32), tracts.index, tracts.source_count)

    @classmethod
    def batches(cls, chunks: Iterable[Tractogram], least: int) -> Iterator["Curves"]:
        """The chunks' curves, joined until there are at ``least`` so many."""
        remaining, held = map(cls.of, chunks), list[Curves]()
        while (part := next(remaining, None)) is not None or held:
            held += [] if part is None else [part]
            if part is None or sum(map(len, held)) >= least:
                curves, index = (
                    np.concatenate([one.curves for one in held]),
                    np.concatenate([one.index for one in held]),
                )
                yield cls(curves, index, held[-1].source_count)
                held = []

    def __len__(self) -> int:
        return len(self.index)

    @property
    def usable(self) -> np.ndarray:
        """Every curve can be weighed."""
        return np.ones(len(self), bool)

    def select(self, which: np.ndarray | slice) -> "Curves":
        """Those picked by positions, a mask or a slice."""
        return replace(self, curves=self.curves[which], index=self.index[which])


@dataclass(frozen=True, eq=False)
class EndRegions:
    """A person's parcellation, each of its regions' column in ``log_shares`` or -1, and that table of the atlas's."""

    parcellation: Parcellation
    columns: np.ndarray
    log_shares: np.ndarray

    def log_likelihood(self, curves: np.ndarray, shortlist: Shortlist) -> np.ndarray:
        """Of the regions at each curve's two ends, under each place of its shortlist."""
        found, reverse = np.append(self.columns, -1)[end_regions(curves, self.parcellation)], shortlist.reverse
        first, last = (self.log_shares[shortlist.component, end ^ reverse, found[:, [end]]] for end in (0, 1))
        return np.asarray(first + last)


@dataclass(frozen=True, eq=False)
class Person:
    """The atlas in its pose, and the person's gray regions if they are known."""

    adapter: Adapter
    pose: Pose
    ends: EndRegions | None = None

    def evidence(self, curves: np.ndarray) -> Shortlist:
        """Each curve's likeliest components, with their tempered log densities."""
        shortlist = self._scorer.shortlist(moved(paths_of(curves), self.pose.affine))
        scores = shortlist.log_density + (self.ends.log_likelihood(curves, shortlist) if self.ends else 0)
        background = self.adapter.components.bundle[shortlist.component] < 0
        return shortlist._replace(log_density=scores / _TEMPERATURE + np.log(_BACKGROUND_SHARE) * background)

    @cached_property
    def _scorer(self) -> NearScorer:
        densities, scatter = self.adapter.densities(self.pose), self.adapter.components.scatter
        scorer = densities.scorer(_TEMPERATURE * self.adapter.log_weights)
        return NearScorer(scorer, densities.means[:, 0], np.einsum("kii->k", scatter[:, :3, :3]) / 3)
