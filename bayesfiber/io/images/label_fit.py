"""Whether a table of names belongs to a label image, and which of the atlas's regions the image has lost."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note
from bayesfiber.core.wording import listed
from bayesfiber.io.images import freesurfer

_SIDES = {-1: re.compile(r"\b(left|lh)\b|^l\b|\bl$"), 1: re.compile(r"\b(right|rh)\b|^r\b|\br$")}
_FEWEST_SIDED, _MOST_MISPLACED = 20, 0.04
# An image with fewer of a list's labels is another atlas, or a selection from this one.
_SAME_ATLAS = 0.8
# Between the hemispheres' centres. Only the headers of smaller, animal brains often have left and right exchanged.
_HUMAN_MM = 35.0


def words_of(name: str) -> str:
    """A name's words, in lower case with single spaces."""
    return " ".join(re.findall(r"[a-z]+", name.lower()))


def check_fit(image: Path, table: Path, names: Mapping[int, str], centres: Mapping[int, np.ndarray]) -> None:
    """Refuse a table that would misname the labels, given where each lies in mm; NaN if that is not known."""
    present = sorted(centres)
    unnamed = [label for label in present if label not in names]
    # A table of the gray regions alone is fine, however many other labels FreeSurfer wrote.
    if len(unnamed) > len(present) / 2 and not (names.keys() - {0} <= set(present)):
        cause = f"it names only {len(present) - len(unnamed)} of the {len(present)} labels, and lacks {listed(unnamed)}"
    elif 0 in names and (_side(names[0]) or (unnamed == [max(names) + 1] and not _is_background(names[0]))):
        cause = f"it counts from 0, which it calls {names[0]}, while the image's regions count from 1"
    elif freesurfer.is_its_table(names) and set(present) >= freesurfer.NEVER_WRITTEN:
        cause = "it is FreeSurfer's table, while the image's labels run 1, 2, 3..., as after MRtrix's labelconvert"
    elif misplaced := _misplaced(names, centres):
        cause = f"it puts {len(misplaced)} regions in the wrong hemisphere, such as {listed(misplaced, 3)}"
    else:
        return
    raise InputError(f"{table} does not fit {image.name}: {cause}. Give --names the table that belongs to this image.")


def lost_labels(present: list[int], named: list[int], names: Mapping[int, str]) -> list[int]:
    """Regions that other subjects will have and this one lacks, as when a small one is lost in resampling.

    ``present`` are all the image's labels, and ``named`` the gray regions of its table, if it has one.
    """
    held = set(present)
    lists: list[Sequence[int]] = [named or range(1, min(max(present), 2 * len(present)) + 1)]
    if freesurfer.is_its_table(names) or (not named and freesurfer.recognise(present)):
        lists = [*freesurfer.region_lists(held)]
    whole = (set(labels) for labels in lists if len(held.intersection(labels)) >= _SAME_ATLAS * len(labels))
    return sorted(set().union(*whole) - held)


def _is_background(name: str) -> bool:
    return bool(
        re.search(r"^$|unknown|background|unlabel|clear|none|null|empty|outside|void|wall|^(bg|air)$", words_of(name))
    )


def _side(name: str) -> int:
    return sum(side for side, pattern in _SIDES.items() if pattern.search(words_of(name)))


def _misplaced(names: Mapping[int, str], centres: Mapping[int, np.ndarray]) -> list[str]:
    """The names that say left of a region well among the right ones, or the reverse; none if they are few."""
    sided = [label for label, at in centres.items() if _side(names.get(label, "")) and np.isfinite(at).all()]
    sides, places = np.array([_side(names[label]) for label in sided]), np.array([centres[label] for label in sided])
    if len(sided) < _FEWEST_SIDED or len(set(sides)) < 2:
        return []
    # The head may be turned, so the two sets of regions give the axis.
    left, right = places[sides < 0].mean(axis=0), places[sides > 0].mean(axis=0)
    across = (places - (left + right) / 2) @ (right - left)
    wrong = np.flatnonzero(sides * across < -0.1 * ((right - left) ** 2).sum())
    if len(wrong) > _MOST_MISPLACED * len(sided):
        return [names[sided[at]] for at in wrong]
    if (left - right)[0] > 0.7 * np.linalg.norm(left - right):
        if (left - right)[0] > _HUMAN_MM:
            return [names[label] for label in sided]
        note("The regions that are named left lie on the image's right. Check its orientation, and the table of names.")
    return []
