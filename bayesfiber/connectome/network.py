"""Build a connectome from a streamed read (Zhang et al. 2018)."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from bayesfiber.connectome.assignment import RadialSearch
from bayesfiber.connectome.brain_scale import brain_scale
from bayesfiber.connectome.connectome import Connectome
from bayesfiber.connectome.dilation import dilate_in_steps
from bayesfiber.connectome.extraction import MOST_VOXELS, Assigned, Extraction, assign
from bayesfiber.connectome.outliers import ClusterLog, cluster_log
from bayesfiber.connectome.weights import Measured, Tally, choose_weights
from bayesfiber.core.arguments import PathLike
from bayesfiber.core.errors import InputError
from bayesfiber.core.image import Image, Parcellation
from bayesfiber.core.notes import collect_notes, note, note_dropped
from bayesfiber.core.progress import stage
from bayesfiber.core.spaces import check_ends_near_regions, check_same_space, count_outside
from bayesfiber.core.streaming import EvenSample, map_stream
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.io.images.parcellations import AtlasParcellation
from bayesfiber.io.tractograms.streams import TractSource

MAX_REGIONS = 2000
# Cutting multiplies the points of a chunk.
_CHUNK_POINTS, _CUT_CHUNK_POINTS = 1_000_000, 100_000


def build_connectome(
    tracts: Tractogram | PathLike,
    parcellation: Parcellation,
    *,
    scalars: Mapping[str, Image] | None = None,
    weights: str | Sequence[str] | None = None,
    plain: bool = False,
    dilate: int | None = None,
    min_length_mm: float | None = None,
    max_length_mm: float | None = None,
    cut: bool = False,
    cluster_distance_mm: float | None = None,
    min_cluster: int | None = None,
    radius_mm: float | None = None,
    search_mm: float | None = None,
    scale: float | None = None,
    allow_shift: bool = False,
    streamline_weights: np.ndarray | str | None = None,
    jobs: int | None = None,
) -> Connectome:
    """Make weighted networks. A file is streamed: once, or twice where outliers are removed.

    Parameters
    ----------
    scalars
        Images by name, from `load_scalar`; each adds the weights ``mean_NAME`` and ``max_NAME``.
    weights
        Some of ``count``, ``binary``, ``length``, ``clusters``, ``csa``, ``weighted_csa`` and the scalars'; all by
        default.
    plain
        Assign by end voxel and filter nothing. A setting given with it turns that one step back on.
    dilate
        Voxels to grow the regions by; by default as many as make about 2 mm.
    min_length_mm, max_length_mm
        20 and 240 by default.
    cut
        Cut each streamline at the regions that it passes, so that it serves every pair of them.
    cluster_distance_mm, min_cluster
        Within a connection, QuickBundles clusters (8 mm) of fewer streamlines than this (3) are outliers.
        Unless ``min_cluster`` is given, a connection that would lose over a third is too sparse to judge.
    radius_mm
        Of the spheres that make up the connected surface area; 3 by default.
    search_mm
        An end in no dilated region goes to the nearest region within this distance; 4 by default.
    scale
        The brain's size against an adult's, which multiplies every default length. By default it is measured.
    allow_shift
        Go on where the streamlines and the regions look shifted against each other.
    streamline_weights
        One for each streamline of the source, such as SIFT2's, or the name of values that it holds. ``count``
        becomes their sum, and means are weighted.

    Returns
    -------
    Connectome
        ``network["count"]`` is a square table with the regions' names, and ``network.lost`` counts the losses.

    Examples
    --------
    >>> bf.build_connectome("tracts.tck", bf.load_parcellation("aparc+aseg.mgz"), weights="count")["count"]
    """
    limits = {"min_length_mm": min_length_mm, "max_length_mm": max_length_mm, "min_cluster": min_cluster}
    spheres = {"cluster_distance_mm": cluster_distance_mm, "radius_mm": radius_mm, "search_mm": search_mm}
    source = TractSource(tracts)
    parcellation, steps = prepared(
        source, parcellation, scale, plain=plain, dilate=dilate, cut=cut, allow_shift=allow_shift, **limits, **spheres
    )
    return extract_network(source, parcellation, steps, scalars or {}, weights, streamline_weights, jobs=jobs)


def prepared(
    source: TractSource, parcellation: Parcellation, scale: float | None, **settings: Any
) -> tuple[Parcellation, Extraction]:
    """The parcellation with a row for every region of its atlas, and the settings filled in for its brain."""
    if scale is not None and not 0 < scale <= 10:
        raise InputError(f"--scale is {scale:g}. Give the brain's length as a share of an adult's, such as 0.08.")
    size = scale or brain_scale(parcellation, source)
    if scale is None and size < 1:
        note(f"The brain is {size:g} times an adult's length, and default lengths follow that. See --scale.")
    whole = parcellation.completed() if isinstance(parcellation, AtlasParcellation) else parcellation
    return whole, Extraction.given(scale=size, voxel_mm=float(whole.grid.voxel_size_mm.mean()), **settings)


def extract_network(
    source: TractSource,
    parcellation: Parcellation,
    steps: Extraction,
    scalars: Mapping[str, Image],
    weights: str | Sequence[str] | None,
    streamline_weights: np.ndarray | str | None,
    *,
    keep: Callable[[Tractogram, np.ndarray], None] | None = None,
    jobs: int | None = None,
) -> Connectome:
    """As `build_connectome`. ``keep`` gets each chunk of the network's streamlines, and their two regions (n, 2)."""
    wanted, regions = choose_weights(weights, scalars), len(parcellation.ids)
    _check_limits(parcellation, steps)
    passes, radius_mm = steps.dilate, steps.radius_mm
    search = RadialSearch(parcellation, steps.search_mm) if steps.search_mm else None
    grown, reached = dilate_in_steps(parcellation, passes)
    assign_chunk = partial(assign, parcellation=grown, steps=steps, with_lengths="length" in wanted, search=search)
    tally, lost = Tally(wanted, grown, scalars), Counter[str]()
    points, sample = _CUT_CHUNK_POINTS if steps.cut else _CHUNK_POINTS, EvenSample(4000)
    chunks = _checked(source.chunks(points), sample, parcellation, scalars.values(), streamline_weights, steps)
    chunks = _counting_outside(chunks, parcellation, whole=steps.cut or bool({"csa", "weighted_csa"} & set(wanted)))
    two_passes = steps.min_cluster > 1

    def measure(chunk: Tractogram) -> tuple[Measured, np.ndarray | None]:
        assigned = assign_chunk(chunk)
        return tally.measure(assigned), assigned.curves() if "clusters" in wanted and not two_passes else None

    with cluster_log(steps) as log, threadpool_limits(1):
        if two_passes:
            _find_clusters(chunks, assign_chunk, log, jobs)
            chunks = source.chunks(points, again=True)
        with stage("Weighing connections"):
            for measured, curves in map_stream(measure, chunks, jobs):
                assigned = measured.assigned
                lost.update(assigned.lost)
                weight = _weights_of(assigned, streamline_weights)
                kept = _inliers(assigned, weight, log if two_passes else None, steps, lost)
                if curves is not None:
                    log.add(curves[kept], assigned.connections[kept])
                tally.add(measured, kept, weight)
                if keep is not None:
                    pairs = np.column_stack(np.divmod(assigned.connections[kept], regions))
                    keep(assigned.tracts.select(assigned.lines[kept]), pairs)
        log.finish()
    seen = sample.tracts()
    for reason, count in lost.items():
        note_dropped(seen.name, reason, count)
    clusters = {connection: int(kept.sum()) for connection, kept in log.kept.items()}
    return Connectome(
        regions=parcellation.names,
        matrices=tally.matrices(clusters, radius_mm, weighted=streamline_weights is not None),
        connections=int(np.count_nonzero(tally.streamlines)),
        read=seen.source_count,
        kept=int(tally.streamlines.sum()),
        lost=dict(lost),
        steps=steps,
        voxel_mm=float(parcellation.grid.voxel_size_mm.mean()),
        radius_mm=radius_mm,
        weighted=streamline_weights is not None,
        ends_by_dilation=_ends_by_dilation(seen, parcellation, reached, passes),
        csa_by_radius=tally.csa_by_radius([radius_mm / 2, radius_mm, 1.5 * radius_mm] if radius_mm else [0.0]),
    )


def _ends_by_dilation(
    seen: Tractogram, parcellation: Parcellation, reached: np.ndarray, passes: int
) -> dict[int, float]:
    voxels = parcellation.grid.flat_index(seen.ends.reshape(-1, 3))
    needed = np.where(voxels >= 0, reached.ravel()[voxels], passes + 2).reshape(-1, 2).max(axis=1)
    return {done: float(np.mean(needed <= done)) for done in range(passes + 2) if passes and len(seen)}


def _check_limits(parcellation: Parcellation, steps: Extraction) -> None:
    if len(parcellation.ids) > MAX_REGIONS:
        raise InputError(
            f"{parcellation.name}: it has {len(parcellation.ids):,} regions; the limit is {MAX_REGIONS:,}. "
            "Merge regions, or check that it is a parcellation."
        )
    most = MOST_VOXELS * float(parcellation.grid.voxel_size_mm.mean())
    for flag, radius_mm in (("--radius", steps.radius_mm), ("--search", steps.search_mm)):
        if not 0 <= radius_mm <= most:
            raise InputError(f"{flag} is {radius_mm:g} mm. Give 0 to {most:g}, which is {MOST_VOXELS} voxels.")


def _checked(
    chunks: Iterable[Tractogram],
    sample: EvenSample,
    parcellation: Parcellation,
    images: Iterable[Image],
    weights: np.ndarray | str | None,
    steps: Extraction,
) -> Iterator[Tractogram]:
    """Pass the chunks on, and then judge a sample of them all: one chunk may rightly lie outside the images."""
    for chunk in chunks:
        sample.add(chunk)
        yield chunk
    seen = sample.tracts()
    with collect_notes():
        check_same_space(seen, parcellation.grid, parcellation.name)
        for image in images:
            check_same_space(seen, image.grid, image.name)
    check_ends_near_regions(seen, parcellation, refuse_shift=not steps.allow_shift)
    if isinstance(weights, np.ndarray) and weights.shape != (seen.source_count,):
        raise InputError(
            f"{seen.name} has {seen.source_count:,} streamlines, but there are {weights.size:,} weights. "
            "Give the weights that were made for this file."
        )


def _counting_outside(chunks: Iterable[Tractogram], parcellation: Parcellation, whole: bool) -> Iterator[Tractogram]:
    """Pass the chunks on, and count what is looked up in vain: all points if ``whole``, and otherwise the ends."""
    for chunk in chunks:
        ends = np.concatenate([chunk.offsets[:-1], chunk.offsets[1:] - 1])
        outside = count_outside(chunk.points if whole else chunk.points.take(ends, axis=0), parcellation.grid)
        what = "points" if whole else "ends"
        note_dropped(chunk.name, f"{what} outside {parcellation.name}, from its look-ups only", outside)
        yield chunk


def _find_clusters(
    chunks: Iterable[Tractogram], assign_chunk: Callable[[Tractogram], Assigned], log: ClusterLog, jobs: int | None
) -> None:
    def outline(chunk: Tractogram) -> tuple[np.ndarray, np.ndarray]:
        assigned = assign_chunk(chunk)
        return assigned.curves(), assigned.connections

    with stage("Finding outliers"):
        for curves, connections in map_stream(outline, chunks, jobs):
            log.add(curves, connections)
    log.finish()


def _inliers(
    assigned: Assigned, weights: np.ndarray, log: ClusterLog | None, steps: Extraction, lost: Counter[str]
) -> np.ndarray:
    kept, what = np.ones(len(weights), bool), "pieces" if steps.cut else "streamlines"
    if log is not None:
        kept = log.inliers(assigned.connections)
        lost[f"outlying {what}, in clusters of under {steps.min_cluster}"] += int((~kept).sum())
    if weightless := int((kept & (weights == 0)).sum()):
        lost[f"{what} of weight 0"] += weightless
    return kept & (weights > 0)


def _weights_of(assigned: Assigned, given: np.ndarray | str | None) -> np.ndarray:
    tracts = assigned.tracts
    if given is None or not len(assigned.lines):
        return np.ones(len(assigned.lines))
    if isinstance(given, str):
        if given not in tracts.per_streamline or tracts.per_streamline[given].size != len(tracts):
            raise InputError(
                f"--streamline-weights: {given!r} is neither a file nor one number for each streamline of "
                f"{tracts.name}, which holds: {', '.join(tracts.per_streamline) or 'no values'}. Check the name."
            )
        weights = tracts.per_streamline[given].reshape(-1)[assigned.lines]
    else:
        # Too few weights are refused once the streamlines have been counted.
        weights = given.take(tracts.index[assigned.lines], mode="clip") if given.size else np.ones(len(assigned.lines))
    if (wrong := ~(np.isfinite(weights) & (weights >= 0))).any():
        line = tracts.index[assigned.lines[wrong.argmax()]]
        raise InputError(f"{tracts.name}: streamline {line} has the weight {weights[wrong][0]}. Give 0 or more.")
    return weights
