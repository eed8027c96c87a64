"""What an atlas learns from one training subject."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesfiber.atlas.profiles.connectivity import Profiler, Profiles, content_keys
from bayesfiber.atlas.profiles.region_matching import match_regions
from bayesfiber.core.errors import InputError
from bayesfiber.core.geometry import fingerprints, resample
from bayesfiber.core.notes import note, note_dropped
from bayesfiber.core.tractogram import Tractogram, offsets_from_sizes
from bayesfiber.io.tractograms.labels import UNASSIGNED

MAX_STREAMLINES = 12_000

_NODES = 97
# A broken streamline keeps this share of its length: one piece from the lower half of the range, one from the upper.
_KEPT = (0.2, 0.85)


@dataclass(frozen=True, eq=False)
class Subject:
    """Streamlines, and pieces of them as tracking would leave had it stopped early.

    ``parents`` gives each piece's streamline. ``labels`` names each streamline's bundle, if known; ``weights`` says
    how many of the subject's streamlines it stands for, and ``connection`` names the regions at its ends.
    """

    whole: Profiles
    pieces: Profiles
    parents: np.ndarray
    labels: np.ndarray | None
    weights: np.ndarray
    connection: np.ndarray


def describe_subject(
    tracts: Tractogram, profiler: Profiler, labels: Sequence[str] | np.ndarray | None, jobs: int | None
) -> Subject:
    """``labels`` has a name for each streamline of ``tracts``; one that is empty or "unassigned" leaves it out."""
    names = _names(tracts, labels)
    positions, weights = _chosen(tracts, names)
    whole = profiler.profiles(tracts.select(positions), jobs)
    note_dropped(tracts.name, "streamlines that come near no gray region", int((~whole.usable).sum()))
    if not whole.usable.any():
        raise InputError(f"{tracts.name}: no streamline comes near a gray region. Check that the two share a space.")
    positions, weights = positions[whole.usable], weights[whole.usable]
    chosen = tracts.select(positions)
    pieces, parents = _broken(chosen)
    regions = np.array([*profiler.field.regions.names, "no region"])
    first, second = np.sort(profiler.field.regions_at(chosen.ends.reshape(-1, 3)).reshape(-1, 2), axis=1).T
    connection = np.char.add(np.char.add(regions[first], " to "), regions[second])
    described = profiler.profiles(pieces, jobs, log_odds=False)
    return Subject(
        whole.select(whole.usable),
        described.select(described.usable),
        parents[described.usable],
        None if labels is None else names[positions],
        weights,
        connection,
    )


def over_common_regions(subjects: Sequence[Subject]) -> list[Subject]:
    """The subjects over the regions that all of them have."""
    done = [subjects[0]]
    for subject in subjects[1:]:
        match = match_regions(done[0].whole.regions, subject.whole.regions)
        sides = [*((earlier, match.atlas) for earlier in done), (subject, match.subject)]
        done = [
            replace(one, whole=one.whole.merged(into, match.common), pieces=one.pieces.merged(into, match.common))
            for one, into in sides
        ]
    return done


def _names(tracts: Tractogram, labels: Sequence[str] | np.ndarray | None) -> np.ndarray:
    if labels is None:
        return np.full(len(tracts), "all")
    if len(labels) not in (len(tracts), tracts.source_count):
        raise InputError(f"{tracts.name}: there are {len(labels):,} labels for {len(tracts):,} streamlines.")
    names = np.array(["" if pd.isna(name) else str(name) for name in labels])
    names = names if len(names) == len(tracts) else names[tracts.index]
    names[names == UNASSIGNED] = ""
    note_dropped(tracts.name, "streamlines without a bundle, from the bundles only", int((names == "").sum()))
    if (names == "").all():
        raise InputError(f"{tracts.name}: none of its streamlines has a bundle. Check the labels.")
    return names


def _chosen(tracts: Tractogram, names: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Distinct labelled streamlines in an order of their own. If they are too many, the largest bundles give way."""
    order = np.argsort(content_keys(tracts.ends, 0), kind="stable")
    order = order[names[order] != ""]
    codes, sizes = np.unique(names[order], return_inverse=True, return_counts=True)[1:]
    most = int(sizes.max())
    while np.minimum(sizes, most).sum() > MAX_STREAMLINES and most > 1:
        most = int(most * 0.95)
    by_bundle = np.argsort(codes, kind="stable")
    kept = np.sort(by_bundle[np.arange(len(codes)) - np.searchsorted(codes[by_bundle], codes[by_bundle]) < most])
    if len(kept) < len(order):
        note(f"{tracts.name}: the atlas was learned from a sample of {len(kept):,} of its {len(order):,} streamlines.")
    # A copy on each side of a cross-validation fold would flatter the atlas.
    digests = np.unique(fingerprints(tracts.select(order[kept])), return_inverse=True)[1]
    kept = kept[np.sort(np.unique(digests * len(sizes) + codes[kept], return_index=True)[1])]
    return order[kept], (sizes / np.bincount(codes[kept]))[codes[kept]]


def _broken(tracts: Tractogram) -> tuple[Tractogram, np.ndarray]:
    """Four pieces of each streamline, two from either end, and each piece's streamline."""
    curves = resample(tracts, _NODES).astype(np.float32)
    chance = (content_keys(tracts.ends, 1) >> np.uint64(40)) / 2**24
    shares = _KEPT[0] + (_KEPT[1] - _KEPT[0]) * np.concatenate([chance, 1 + chance] * 2) / 2
    sizes = np.rint(shares * _NODES).astype(np.int64)
    stacked = np.concatenate([curves, curves, curves[:, ::-1], curves[:, ::-1]])
    points = stacked[np.arange(_NODES) < sizes[:, None]]
    pieces = Tractogram(points, offsets_from_sizes(sizes), np.arange(len(sizes)), len(sizes), tracts.name)
    return pieces, np.tile(np.arange(len(tracts)), 4)
