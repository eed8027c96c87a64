"""Put the regions of two parcellations into correspondence, by their names or by a map."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import pdist

from bayesfiber.core.arguments import PathLike
from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note
from bayesfiber.core.wording import listed
from bayesfiber.io.tables.files import Table, read_table

SHIPPED_MAP = Path(__file__).parent / "maps" / "cerebra_freesurfer.csv"
# With fewer of either side's regions matched, the two are different parcellations and not one with gaps.
_LEAST_MATCHED = 0.75
_SIDES = {"l": "left", "lh": "left", "left": "left", "r": "right", "rh": "right", "right": "right"}
_FILLERS = {"ctx", "proper"}


@dataclass(frozen=True, eq=False)
class Regions:
    """A parcellation's regions, their centres (regions, 3) for checking a match, and its name for messages."""

    names: tuple[str, ...]
    ids: tuple[int, ...]
    centres_mm: np.ndarray
    source: str

    @property
    def named(self) -> bool:
        """Whether any name is more than its id."""
        return any(name != str(label) for name, label in zip(self.names, self.ids, strict=True))


@dataclass(frozen=True, eq=False)
class RegionMatch:
    """For each region of either side, the common region that it is part of, or -1."""

    atlas: np.ndarray
    subject: np.ndarray
    common: Regions


def match_regions(atlas: Regions, subject: Regions, region_map: PathLike | None = None) -> RegionMatch:
    """Match by a map if one is given, and otherwise by name, by id where a side has no names, or by the shipped map.

    A map has the columns ``atlas`` and ``subject``, of names or ids. Regions that its rows link, many to many, are
    merged on both sides. Regions that it does not mention still match by name.
    """
    pairs = _by_name(atlas, subject)
    if region_map is not None:
        mapped = _by_map(read_table(region_map, required=("atlas", "subject")), atlas, subject)
        if not mapped:
            raise InputError(
                f"{region_map}: no row links a region of {atlas.source} to one of {subject.source}. The column atlas "
                f"takes regions such as {atlas.names[0]}, and subject takes regions such as {subject.names[0]}."
            )
        firsts, seconds = (set(side) for side in zip(*mapped, strict=True))
        pairs = mapped + [pair for pair in pairs if pair[0] not in firsts and pair[1] not in seconds]
    elif not (atlas.named and subject.named):
        pairs = _by_id(atlas, subject)
    elif _coverage(shipped := _by_shipped_map(atlas, subject), atlas, subject) > max(
        _coverage(pairs, atlas, subject), _LEAST_MATCHED
    ):
        note(f"{subject.source}: its regions were matched to the atlas's by the map between CerebrA and FreeSurfer.")
        pairs = shipped
    return _merged(pairs, atlas, subject, by_map=region_map is not None)


def name_key(name: str) -> str:
    """What is left of a name without case, punctuation and the spelling of its side: ``ctx-lh-x`` is ``Left_X``."""
    words = [word for word in re.findall(r"[^\W_]+", name.lower()) if word not in _FILLERS]
    sides = [_SIDES[word] for word in words if word in _SIDES]
    return "".join([*sides, *(word for word in words if word not in _SIDES)])


def _finder(regions: Regions) -> dict[str, int]:
    """Positions by key and by exact name. A key that two regions share finds neither."""
    keys = [name_key(name) for name in regions.names]
    found = {key: position for position, key in enumerate(keys) if keys.count(key) == 1}
    return found | {name: position for position, name in enumerate(regions.names)}


def _find(finder: dict[str, int], name: str) -> int | None:
    return finder.get(name, finder.get(name_key(name)))


def _linked(rows: Sequence[tuple[str, str]], first: dict[str, int], second: dict[str, int]) -> list[tuple[int, int]]:
    found = ((_find(first, one), _find(second, other)) for one, other in rows)
    return [(one, other) for one, other in found if one is not None and other is not None]


def _by_name(atlas: Regions, subject: Regions) -> list[tuple[int, int]]:
    return _linked([(name, name) for name in subject.names], _finder(atlas), _finder(subject))


def _by_id(atlas: Regions, subject: Regions) -> list[tuple[int, int]]:
    pairs = [(atlas.ids.index(label), at) for at, label in enumerate(subject.ids) if label in atlas.ids]
    if atlas.named != subject.named and _coverage(pairs, atlas, subject) >= _LEAST_MATCHED:
        note(f"{subject.source}: only one side names its regions, so they were matched to the atlas's by id.")
    return pairs


def _by_map(table: Table, atlas: Regions, subject: Regions) -> list[tuple[int, int]]:
    first, second = (
        {str(label): at for at, label in enumerate(regions.ids)} | _finder(regions) for regions in (atlas, subject)
    )
    rows = zip(table.text("atlas"), table.text("subject"), strict=True)
    return _linked([(one.removesuffix(".0"), other.removesuffix(".0")) for one, other in rows], first, second)


def _by_shipped_map(atlas: Regions, subject: Regions) -> list[tuple[int, int]]:
    table = read_table(SHIPPED_MAP)
    rows = list(zip(table.text("atlas_name"), table.text("subject_name"), strict=True))
    forward = _linked(rows, _finder(atlas), _finder(subject))
    backward = _linked([row[::-1] for row in rows], _finder(atlas), _finder(subject))
    return max(forward, backward, key=len)


def _coverage(pairs: Sequence[tuple[int, int]], atlas: Regions, subject: Regions) -> float:
    """The smaller of the two sides' shares of matched regions."""
    firsts, seconds = {pair[0] for pair in pairs}, {pair[1] for pair in pairs}
    return min(len(firsts) / len(atlas.names), len(seconds) / len(subject.names))


def _merged(pairs: Sequence[tuple[int, int]], atlas: Regions, subject: Regions, by_map: bool) -> RegionMatch:
    first, second = np.array(pairs, np.int64).reshape(-1, 2).T
    lacking = [name for at, name in enumerate(atlas.names) if at not in first]
    extra = [name for at, name in enumerate(subject.names) if at not in second]
    if _coverage(pairs, atlas, subject) < (0.5 if by_map else _LEAST_MATCHED):
        raise InputError(
            f"{subject.source}: its regions are not those of {atlas.source}. It lacks {len(lacking)} of them "
            f"({listed(lacking, 6)}) and has {len(extra)} others ({listed(extra, 6)}). Give --names a table that names "
            "them alike, or --region-map a table that links them, with the columns atlas and subject."
        )
    if lacking:
        note(f"{subject.source}: it lacks these regions of {atlas.source}, which were left out: {listed(lacking)}.")
    if extra:
        note(f"{subject.source}: {atlas.source} lacks these of its regions, which were left out: {listed(extra)}.")
    size, count = len(atlas.names), len(atlas.names) + len(subject.names)
    groups = connected_components(coo_array((np.ones(len(first)), (first, second + size)), (count, count)), False)[1]
    linked = np.unique(groups[first])
    common = np.where(np.isin(groups, linked), np.searchsorted(linked, groups), -1)
    names = tuple("+".join(np.array(atlas.names)[common[:size] == group]) for group in range(len(linked)))
    own, other = (
        np.array([side.centres_mm[into == group].mean(axis=0) for group in range(len(linked))])
        for side, into in ((atlas, common[:size]), (subject, common[size:]))
    )
    _check_layout(own, other, atlas, subject)
    ids = tuple(np.array(atlas.ids)[np.unique(common[:size], return_index=True)[1][-len(linked) :]].tolist())
    return RegionMatch(common[:size], common[size:], Regions(names, ids, own, atlas.source))


def _check_layout(own: np.ndarray, other: np.ndarray, atlas: Regions, subject: Regions) -> None:
    """Equal ids prove little. Regions that correspond also lie alike in the two brains, in any space."""
    if len(own) < 8:
        return
    fix = (
        "Give --names the table that belongs to this image, or --region-map a table that links them, with the columns "
        "atlas and subject."
    )
    if (likeness := np.corrcoef(pdist(own), pdist(other))[0, 1]) < 0.7:
        raise InputError(
            f"{subject.source}: its regions lie quite differently from the matching ones of {atlas.source} (their "
            f"distances correlate at {likeness:.2f}), so the labels mean other regions. {fix}"
        )
    # A mirror keeps every distance. Only regions that do not lie in one plane can show it.
    cross = (own - own.mean(axis=0)).T @ (other - other.mean(axis=0))
    extents = np.linalg.svd(cross, compute_uv=False)
    if np.linalg.det(cross) < 0 and extents[2] > 0.05 * extents[0]:
        raise InputError(
            f"{subject.source}: its regions are the mirror image of those of {atlas.source}, so left and right are "
            f"swapped, in the labels or in the image's orientation. Check the orientation. {fix}"
        )
