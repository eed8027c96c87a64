"""What a first pass learns about each bundle, so that a second can profile it a chunk at a time."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from bayesfiber.along_tract.profiling.cleaning import KEPT, Cleaning
from bayesfiber.core.notes import note
from bayesfiber.core.streaming import EvenSample
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.core.wording import listed
from bayesfiber.shape.correspondence import Course, agreement, lies_diagonally

_SAMPLED, _SAMPLED_POINTS = 2000, 600_000
_LEFT = re.compile(r"left|Left|LEFT|(?<![A-Za-z])(l|lh|L|LH)(?![A-Za-z])|(?<=[a-z])L(?![A-Za-z])")
_TO_RIGHT = {"left": "right", "Left": "Right", "LEFT": "RIGHT", "l": "r", "lh": "rh", "L": "R", "LH": "RH"}


@dataclass(frozen=True, eq=False)
class Guide:
    """A bundle's ``cleaning``, if any, its ``course``, and a ``sample`` of the streamlines that are kept."""

    cleaning: Cleaning | None
    course: Course
    sample: Tractogram


def sample_bundles(pieces: Iterable[tuple[str, Tractogram]]) -> dict[str, Tractogram]:
    """An even sample of each bundle; a bundle of up to 2,000 streamlines is kept whole."""
    samples: dict[str, EvenSample] = {}
    for name, piece in pieces:
        samples.setdefault(name, EvenSample(_SAMPLED, _SAMPLED_POINTS)).add(piece)
    return {name: replace(sample.tracts(), name=name) for name, sample in samples.items()}


def find_guides(
    samples: Mapping[str, Tractogram], clean: bool, like: Mapping[str, np.ndarray] | None, midline_mm: float | None
) -> dict[str, Guide]:
    """A guide for each bundle that has streamlines. A template has no ``midline_mm`` but its own, at 0."""
    guides, cores = {}, {name: curves[0] for name, curves in (like or {}).items()}
    for name, sample in samples.items():
        if len(sample):
            cleaning = Cleaning.of(sample) if clean else None
            kept = sample.select(cleaning.fates(sample) == KEPT) if cleaning else sample
            guides[name] = Guide(cleaning, Course.of(kept, cores.get(name), midline_mm or 0.0), kept)
    by_axes = [name for name in guides if name not in cores]
    for left in guides:
        right = _LEFT.sub(lambda side: _TO_RIGHT[side[0]], left)
        own = [name for name in (right, left) if name in by_axes and right != left and right in guides]
        if own and agreement(guides[left].course.core * [-1, 1, 1], guides[right].course.core) < 0:
            guides[own[0]] = replace(guides[own[0]], course=guides[own[0]].course.reversed())
    if like is not None and by_axes:
        note(f"--like lacks these bundles, so the axes gave their direction: {listed(by_axes, 5)}.")
    diagonal = [name for name in by_axes if lies_diagonally(guides[name].course.core, midline_mm or 0.0)]
    if diagonal and midline_mm is not None:
        note(
            f"These bundles lie diagonally, so another subject's may run the other way: {listed(diagonal, 5)}. "
            "Give test the subjects' folders as they are, and it turns them alike; or use --like."
        )
    return guides
