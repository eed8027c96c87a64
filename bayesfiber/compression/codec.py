"""Compress streamlines to within a stated distance, and bring them back (Zhang et al. 2018)."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from bayesfiber.compression import quantise
from bayesfiber.compression.basis import Basis, Placement, centred_rows, learn_basis, place
from bayesfiber.compression.quantise import CORNERS, LEVELS, Codes, Frames
from bayesfiber.compression.sine_series import SEGMENTS, sine_tables
from bayesfiber.compression.storage import (
    BLOCK_STREAMLINES,
    FIELDS,
    Block,
    CodecHeader,
    decoding,
    open_compressed,
    pack_block,
    unpack_block,
    write_compressed,
)
from bayesfiber.connectome.assignment import connections_by_ends
from bayesfiber.connectome.dilation import default_passes, dilate
from bayesfiber.connectome.network_tables import connection_name
from bayesfiber.core.arguments import PathLike
from bayesfiber.core.errors import InputError
from bayesfiber.core.geometry import lengths_mm
from bayesfiber.core.image import Grid, Parcellation
from bayesfiber.core.notes import collect_notes, note
from bayesfiber.core.parallel import blocks
from bayesfiber.core.progress import stage
from bayesfiber.core.spaces import check_ends_near_regions, check_same_space
from bayesfiber.core.streaming import EvenSample, map_stream
from bayesfiber.core.tractogram import Tractogram, offsets_from_sizes
from bayesfiber.io.output.atomic import atomic_file
from bayesfiber.io.tractograms.streams import TractSource

LEAST_ERROR_MM, MOST_ERROR_MM = 0.01, 10.0
_CHUNK_POINTS, _SAMPLE, _MOST_DECODED_POINTS = 600_000, 40_000, 2**27


@dataclass(frozen=True)
class Compressed:
    """What was written. ``by_corners`` counts the streamlines that were too jagged for the basis."""

    streamlines: int
    points: int
    by_corners: int
    templates: int
    file_bytes: int
    basis_bytes: int

    @property
    def saved(self) -> float:
        """The share saved, against float32 points."""
        return 1 - self.file_bytes / (12 * self.points) if self.points else 0.0


def compress_tractogram(
    tracts: Tractogram | PathLike | TractSource,
    path: PathLike,
    error_mm: float,
    *,
    parcellation: Parcellation | None = None,
    basis: Basis | None = None,
    jobs: int | None = None,
    force: bool = False,
) -> Compressed:
    """Write one file from which every streamline comes back within ``error_mm``, as a two-sided Hausdorff distance.

    Unless ``basis`` is given, one is learned: for each connection of ``parcellation``, or else for each cluster. The
    file holds its basis, which `load_basis` reads for another cohort.
    """
    if not LEAST_ERROR_MM <= error_mm <= MOST_ERROR_MM:
        raise InputError(f"--error is {error_mm:g} mm. Give {LEAST_ERROR_MM:g} to {MOST_ERROR_MM:g}.")
    source, totals = TractSource.of(tracts), np.zeros(3, np.int64)
    with atomic_file(Path(path), force) as temporary, threadpool_limits(1):
        sample = _survey(source, error_mm)
        centre = np.rint(np.median(sample.ends.mean(axis=1), axis=0)).astype(float) if len(sample) else np.zeros(3)
        if parcellation is not None:
            with collect_notes():
                check_same_space(sample, parcellation.grid, parcellation.name)
            check_ends_near_regions(sample, parcellation)
            parcellation = dilate(parcellation, default_passes(parcellation.grid.voxel_size_mm.mean()))
        if basis is None:
            with stage("Learning the basis"):
                basis = learn_basis(sample, centre, _connections(sample, parcellation))
        elif parcellation is not None and not set(basis.names[1:]) & set(_connections(sample, parcellation)) - {""}:
            note(f"The basis has no connection of {parcellation.name}, so streamlines took their nearest template.")
        codec = _Codec(basis, centre)

        def packed() -> Iterator[bytes]:
            def work(part: tuple[Tractogram, int]) -> tuple[bytes, tuple[int, int, int]]:
                chunk, expected = part
                block = codec.encode(chunk, expected, error_mm, _connections(chunk, parcellation))
                return pack_block(block), (len(chunk), len(chunk.points), int((block.fields["size"] == CORNERS).sum()))

            for data, counts in map_stream(work, _parts(source.chunks(_CHUNK_POINTS, again=True)), jobs):
                totals[:] += counts
                advance(counts[0])
                yield data

        grid = sample.grid and {"shape": list(map(int, sample.grid.shape)), "affine": sample.grid.affine.tolist()}
        settings = {"error_mm": float(error_mm), "centre_mm": centre.tolist(), "grid": grid, "names": basis.names}
        with stage("Compressing", sample.source_count) as advance, temporary.open("wb") as file:
            basis_bytes = write_compressed(file, CodecHeader(settings, basis.flattened()), packed())
    streamlines, points, by_corners = totals.tolist()
    return Compressed(streamlines, points, by_corners, len(basis.names) - 1, Path(path).stat().st_size, basis_bytes)


def load_basis(path: PathLike) -> Basis:
    """The basis of a compressed file."""
    with open_compressed(Path(path)) as (header, _), decoding(Path(path)):
        return Basis.from_flat(header.settings["names"], *header.arrays)


def stream_compressed(path: PathLike, *, jobs: int | None = None) -> Iterator[Tractogram]:
    """The streamlines of a compressed file, in order and in chunks, with the ``index`` that they had."""
    path = Path(path)
    with open_compressed(path) as (header, packed):
        with decoding(path):
            settings, stored = header.settings, header.settings["grid"]
            centre = np.array(settings["centre_mm"], float).reshape(3)
            codec = _Codec(Basis.from_flat(settings["names"], *header.arrays), centre)
            x, y, z = map(int, stored["shape"]) if stored else (0, 0, 0)
            grid = Grid((x, y, z), np.array(stored["affine"], float).reshape(4, 4)) if stored else None

        def work(data: bytes) -> Tractogram:
            with decoding(path):
                return replace(codec.decode(unpack_block(data)), name=path.name, grid=grid)

        yield from map_stream(work, packed, jobs)


class _Codec:
    """Between tractograms and blocks, with one basis."""

    def __init__(self, basis: Basis, centre_mm: np.ndarray) -> None:
        self._basis, self._centre_mm, self._sines = basis, centre_mm, sine_tables()
        self._templates, self._axes = basis.templates_mm.copy(), basis.axes
        self._templates[:, 0] += centre_mm
        self._groups = {name: at for at, name in enumerate(basis.names) if name}

    def encode(self, chunk: Tractogram, expected: int, error_mm: float, connections: list[str]) -> Block:
        known = np.array([self._groups.get(name, -1) for name in connections], np.int64)
        placed = place(centred_rows(chunk, self._centre_mm), self._basis.templates_mm, known)
        frames = self._frames(placed)
        codes = quantise.encode(chunk.points, chunk.offsets, lengths_mm(chunk), float(error_mm), frames, self._sines)
        # The gap after each streamline, so that a block alone says where its streamlines stood.
        skipped = np.diff(chunk.index, append=expected) - 1
        columns = (placed.group, placed.flipped, *placed.turn.T, codes.size, codes.level, codes.rows, skipped)
        groups = {name: np.flatnonzero(np.isin(chunk.index, members)) for name, members in chunk.groups.items()}
        return Block(dict(zip(FIELDS, columns, strict=True)), codes.values, expected, chunk.per_streamline, groups)

    def decode(self, block: Block) -> Tractogram:
        group, flipped, *turn, size, level, rows, skipped = (block.fields[name] for name in FIELDS)
        fitting = np.where(size == CORNERS, rows >= 2, rows <= SEGMENTS[np.maximum(size, 0)] + 1)
        if not (fitting & (size >= CORNERS) & (level < LEVELS) & (group >= 0) & (group < len(self._axes))).all():
            raise ValueError("a streamline outside the format's ranges")
        codes = Codes(size, level, rows, block.values)
        offsets = offsets_from_sizes(quantise.decoded_sizes(codes, self._sines))
        if offsets[-1] > _MOST_DECODED_POINTS:
            raise ValueError("a block of too many points")
        frames = self._frames(Placement(group, flipped != 0, np.column_stack(turn)))
        index = block.last_count - np.cumsum(skipped[::-1] + 1)[::-1]
        groups = {name: index[members] for name, members in block.groups.items()}
        points = quantise.decode(codes, offsets, frames, self._sines)
        return Tractogram(points, offsets, index, block.last_count, per_streamline=block.per_streamline, groups=groups)

    def _frames(self, placed: Placement) -> Frames:
        return Frames(self._templates, self._axes, placed.group, placed.flipped, np.ascontiguousarray(placed.rotations))


def _survey(source: TractSource, error_mm: float) -> Tractogram:
    """Read everything once, so that a fault stops the work before it starts; give an even sample."""
    sample = EvenSample(_SAMPLE)
    with stage("Reading"):
        for chunk in source.chunks(_CHUNK_POINTS):
            sample.add(chunk)
            if (rounding := quantise.rounding_mm(chunk.points)) > error_mm / 2:
                raise InputError(
                    f"{chunk.name}: some points lie too far from the origin for float32 to hold them within "
                    f"{error_mm:g} mm. Check that its unit is mm, or give an --error above {2 * rounding:.2g}."
                )
            if chunk.per_point:
                note(f"{chunk.name}: its per-point values ({', '.join(chunk.per_point)}) are not kept, as points move.")
    return sample.tracts()


def _parts(chunks: Iterable[Tractogram]) -> Iterator[tuple[Tractogram, int]]:
    """Blocks of streamlines, each with the number that the source holds up to its end."""
    for chunk in chunks:
        if len(chunk) <= BLOCK_STREAMLINES:
            yield chunk, chunk.source_count
        else:
            yield from ((chunk.select(part), chunk.source_count) for part in blocks(len(chunk), BLOCK_STREAMLINES))


def _connections(tracts: Tractogram, parcellation: Parcellation | None) -> list[str]:
    """Each streamline's connection by name, whatever the regions' ids; empty for none."""
    if parcellation is None:
        return [""] * len(tracts)
    found, positions = np.unique(connections_by_ends(tracts, parcellation), return_inverse=True)
    pairs = (sorted(parcellation.names[at] for at in divmod(code, len(parcellation.ids))) for code in found)
    names = [connection_name(*pair) if code >= 0 else "" for code, pair in zip(found, pairs, strict=True)]
    return [names[at] for at in positions]
