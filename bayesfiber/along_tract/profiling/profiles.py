"""Scalars along the bundles of one scan, summed a chunk of streamlines at a time."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import center_of_mass
from threadpoolctl import threadpool_limits

from bayesfiber.along_tract.profiling.bundle_sets import BundleSource
from bayesfiber.along_tract.profiling.cleaning import FRAGMENT, KEPT, STRAY
from bayesfiber.along_tract.profiling.guides import Guide, find_guides, sample_bundles
from bayesfiber.core.errors import InputError
from bayesfiber.core.geometry import fingerprints
from bayesfiber.core.image import Image
from bayesfiber.core.notes import collect_notes, note, note_dropped
from bayesfiber.core.parallel import blocks
from bayesfiber.core.progress import stage
from bayesfiber.core.spaces import check_same_space
from bayesfiber.core.streaming import map_stream
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.core.warp import AffineWarp, Interpolator
from bayesfiber.core.wording import listed
from bayesfiber.shape.correspondence import check_correspondence
from bayesfiber.shape.tube import Tube

FEWEST_STREAMLINES = 5
_KEPT_FIBERS = 15
_NODES_A_BLOCK = 200_000
# Where a transform loses more of a node's streamlines, the rest no longer stand for the bundle.
_LEAST_CARRIED = 0.95
# pyAFQ weighs fewer streamlines equally.
_FEWEST_FOR_AFQ = 15

Carry = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class BundleProfiles:
    """What `profile_bundles` measured.

    Attributes
    ----------
    means, spreads : DataFrame
        ``tractID``, ``nodeID``, and each scalar's weighted mean or standard deviation over streamlines.
    bundles : DataFrame
        Each bundle's ``status`` (``ok``, ``too thin`` or ``empty``), its ``streamlines``, the ``fragments`` and
        ``strays`` among them, its length and direction, and whether it was weighted.
    geometry : mapping of bundle to (fibers, nodes, 3)
        The mean curve, and then a few streamlines, in the scan's space, of each bundle that has a profile.
    """

    means: pd.DataFrame
    spreads: pd.DataFrame
    bundles: pd.DataFrame
    geometry: Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class _Sums:
    """Over some streamlines: their ``fates``; the number ``carried`` to each node and the sum of their ``places``; and
    for each scalar the ``moments`` (scalars, 4, nodes): points with a value, weights, values and squares."""

    fates: np.ndarray
    carried: np.ndarray
    places: np.ndarray
    moments: np.ndarray
    weighted: bool

    def __add__(self, other: "_Sums") -> "_Sums":
        added = {name: getattr(self, name) + getattr(other, name) for name in ("fates", "carried", "places", "moments")}
        return _Sums(**added, weighted=self.weighted or other.weighted)


def profile_bundles(
    bundles: Mapping[str, Tractogram] | BundleSource,
    scalars: Mapping[str, Image],
    *,
    nodes: int = 100,
    correspondence: str = "arc",
    weighted: bool = True,
    afq_weights: bool = False,
    clean: bool = True,
    min_streamlines: int | None = None,
    like: Mapping[str, np.ndarray] | None = None,
    carry: Carry | None = None,
    jobs: int | None = None,
) -> BundleProfiles:
    """Average each scalar over the streamlines of each bundle, at matching nodes. Files are read twice, in chunks.

    Parameters
    ----------
    correspondence : {"arc", "elastic"}
    weighted
        Weight streamlines by their per-streamline ``probability``, where they have one.
    afq_weights
        Also weight each point by the inverse of its Mahalanobis distance from the bundle's core.
    clean
        Leave out fragments and strays.
    min_streamlines
        A bundle with fewer distinct streamlines has no profile; 5 by default, and 1 for a template's.
    like
        The ``geometry`` of another scan. Bundles of the same name take its direction and its elastic nodes.
    carry
        Takes points (..., 3) from the bundles' space into the images'. Nodes are placed first, so that those of a
        template bundle match in every subject.
    """
    if nodes < 2:
        raise InputError(f"nodes is {nodes}. Give 2 or more.")
    check_correspondence(correspondence)
    source = bundles if isinstance(bundles, BundleSource) else BundleSource(bundles)
    with stage("Reading the bundles"), threadpool_limits(1):
        samples = sample_bundles(source.pieces())
        guides = find_guides(samples, clean, like, None if carry else _midline_mm(next(iter(scalars.values()))))
    if correspondence == "elastic":
        for name, guide in guides.items():
            core = like[name][0] if like and name in like else None
            guides[name] = replace(guide, course=guide.course.elastic(guide.sample, core, jobs))
    shown = {name: _shown(guide, nodes, carry, scalars) for name, guide in guides.items()}
    tubes = {
        name: Tube.around(guide.course.nodes(guide.sample, nodes, jobs), shrunk=False)
        for name, guide in guides.items()
        if afq_weights and len(guide.sample) >= _FEWEST_FOR_AFQ
    }
    images = [Interpolator(image) for image in scalars.values()]

    def measure(item: tuple[str, Tractogram]) -> tuple[str, _Sums]:
        name, piece = item
        return name, _measure(piece, guides[name], nodes, weighted, tubes.get(name), carry, images)

    size, sums = max(_NODES_A_BLOCK // nodes, 1), dict[str, _Sums]()
    pieces = ((name, piece.select(part)) for name, piece in source.pieces(True) for part in blocks(len(piece), size))
    with stage("Sampling along the bundles"), threadpool_limits(1):
        for name, part in map_stream(measure, pieces, jobs):
            sums[name] = sums[name] + part if name in sums else part
    fewest = min_streamlines or (1 if carry else FEWEST_STREAMLINES)
    thin = [name for name, guide in guides.items() if _too_thin(guide, sums[name], fewest)]
    if thin:
        note(f"These bundles have under {fewest} streamlines, too few for a profile, so it is missing: {listed(thin)}.")
    return _gathered(list(samples), sums, shown, thin, scalars, nodes)


def _midline_mm(image: Image) -> float:
    inside = np.nan_to_num(image.data[::2, ::2, ::2]) != 0
    return float(AffineWarp(image.grid.affine)(2 * np.array(center_of_mass(inside)))[0]) if inside.any() else 0.0


def _too_thin(guide: Guide, sums: _Sums, fewest: int) -> bool:
    """Copies of a streamline say nothing new."""
    distinct = len(np.unique(fingerprints(guide.sample.select(slice(20 * fewest)))))
    return bool(sums.fates[KEPT] < fewest or distinct < min(fewest, len(guide.sample)))


def _shown(guide: Guide, nodes: int, carry: Carry | None, scalars: Mapping[str, Image]) -> np.ndarray:
    """Some of a bundle's streamlines in the scan's space, which also show whether the spaces agree."""
    name, sample = guide.sample.name, guide.sample
    curves = guide.course.nodes(sample.select(np.unique(np.linspace(0, len(sample) - 1, 60).astype(int))), nodes, 1)
    if carry is not None:
        moved = carry(curves)
        if (known := np.isfinite(moved).all(axis=2)).mean() < 0.25:
            raise InputError(f"Most of {name} lies outside the transform's field. Give a field on the template's grid.")
        # To draw the nodes that the field lacks, they go by the matrix that fits the others best.
        terms = np.concatenate([curves, np.ones((*known.shape, 1))], axis=2)
        moved[~known] = terms[~known] @ np.linalg.lstsq(terms[known], moved[known])[0]
        if not 0.4 < (stretch := _lengths(moved).sum() / _lengths(curves).sum()) < 2.5:
            raise InputError(
                f"The transform makes {name} {stretch:.2f} times as long. It must take the template's RAS+ mm to the "
                "subject's; a field must hold positions, not displacements."
            )
        curves = moved
    with collect_notes():  # Points outside are counted later, over all streamlines.
        for image in scalars.values():
            check_same_space(Tractogram.from_streamlines(curves, name), image.grid, image.name)
    return curves


def _measure(
    piece: Tractogram,
    guide: Guide,
    nodes: int,
    weighted: bool,
    tube: Tube | None,
    carry: Carry | None,
    images: list[Interpolator],
) -> _Sums:
    fates = guide.cleaning.fates(piece) if guide.cleaning else np.full(len(piece), KEPT)
    given = _weights(piece) if weighted else None
    curves = guide.course.nodes(piece, nodes, 1)[fates == KEPT]
    weights = np.ones(curves.shape[:2]) * (1 if given is None else given[fates == KEPT, None])
    if tube is not None:
        weights /= np.maximum(tube.distances(curves), 1e-3)
    if carry is not None and len(curves):
        curves = carry(curves)
    carried, moments = np.isfinite(curves[..., 0]), np.zeros((len(images), 4, nodes))
    for moment, image in zip(moments, images, strict=True):
        known = np.isfinite(values := image(curves))
        values[~known] = 0
        moment[:] = [part.sum(axis=0) for part in (known, weights * known, weights * values, weights * values**2)]
    places = (curves if carried.all() else np.nan_to_num(curves)).sum(axis=0)
    return _Sums(np.bincount(fates, minlength=3), carried.sum(axis=0), places, moments, given is not None)


def _gathered(
    names: list[str],
    sums: Mapping[str, _Sums],
    shown: Mapping[str, np.ndarray],
    thin: list[str],
    scalars: Mapping[str, Image],
    nodes: int,
) -> BundleProfiles:
    (means, spreads), rows, geometry = np.full((2, len(names), nodes, len(scalars)), np.nan), [], {}
    for name, mean, spread in zip(names, means, spreads, strict=True):
        row: dict[str, Any] = {"tractID": name, "status": "empty", "streamlines": 0, "fragments": 0, "strays": 0}
        rows.append(row | {"weighted": False})
        if (own := sums.get(name)) is None:
            note(f"{name} has no streamline, so its profile is missing.")
            continue
        rows[-1] |= {"status": "too thin" if name in thin else "ok", "streamlines": own.fates.sum()}
        rows[-1] |= {"fragments": own.fates[FRAGMENT], "strays": own.fates[STRAY], "weighted": own.weighted}
        note_dropped("the bundles", "fragments and strays", own.fates[FRAGMENT] + own.fates[STRAY])
        if name in thin:
            continue
        placed = own.carried >= _LEAST_CARRIED * own.fates[KEPT]
        note_dropped(name, "nodes where the transform's field is blank", int((~placed).sum()))
        known, weight, total, squares = own.moments[..., placed].transpose(1, 2, 0)
        with np.errstate(invalid="ignore"):
            mean[placed] = total / weight
            spread[placed] = np.sqrt(np.maximum(squares / weight - mean[placed] ** 2, 0))
        for image, lacking in zip(scalars.values(), own.carried[placed].sum() - known.sum(axis=0), strict=True):
            note_dropped(image.name, "points outside it or where it has no value", int(lacking))
            if lacking > own.carried[placed].sum() / 2:
                note(f"Most of {name} lies where {image.name} has no value. Check that they are in the same space.")
        core = np.where(placed[:, None], own.places / np.maximum(own.carried, 1)[:, None], shown[name].mean(axis=0))
        some = np.unique(np.linspace(0, len(shown[name]) - 1, _KEPT_FIBERS).astype(int))
        geometry[name] = np.concatenate([core[None], shown[name][some]])
        rows[-1] |= {"length_mm": _lengths(shown[name]).mean(), "direction": _direction(core)}
    place = pd.DataFrame(
        {"tractID": np.repeat(np.array(names, object), nodes), "nodeID": np.tile(range(nodes), len(names))}
    )
    tables = [pd.DataFrame(values.reshape(-1, len(scalars)), columns=list(scalars)) for values in (means, spreads)]
    return BundleProfiles(place.join(tables[0]), place.join(tables[1]), pd.DataFrame(rows), geometry)


def _weights(bundle: Tractogram) -> np.ndarray | None:
    if "probability" not in bundle.per_streamline or not len(bundle):
        return None
    weights = np.asarray(bundle.per_streamline["probability"], float).ravel()
    if len(weights) != len(bundle) or not (np.isfinite(weights) & (weights >= 0)).all():
        raise InputError(f"{bundle.name}: not every streamline has one probability of 0 or more. Use --unweighted.")
    return weights


def _lengths(curves: np.ndarray) -> np.ndarray:
    return np.linalg.norm(np.diff(curves, axis=1), axis=2).sum(axis=1)


def _direction(core: np.ndarray) -> str:
    chord = core[-1] - core[0]
    axis = int(np.abs(chord).argmax())
    ends = (("left", "right"), ("posterior", "anterior"), ("inferior", "superior"))[axis]
    return " to ".join(ends if chord[axis] > 0 else ends[::-1])
