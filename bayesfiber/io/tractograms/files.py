"""Read and write tractograms of any format, in RAS+ mm."""

import gzip
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from bayesfiber.core.arguments import PathLike
from bayesfiber.core.errors import InputError
from bayesfiber.core.image import Grid
from bayesfiber.core.notes import note, note_dropped
from bayesfiber.core.tractogram import Tractogram, offsets_from_sizes
from bayesfiber.io.images.files import load_grid
from bayesfiber.io.output.atomic import atomic_file
from bayesfiber.io.output.file_names import safe_file_names
from bayesfiber.io.sources import TRACTOGRAM_SUFFIXES, reading, stem_of, suffix_of
from bayesfiber.io.tractograms import tck, trk, trk_header, trx, vtk, vtp
from bayesfiber.io.tractograms.bundle_names import pyafq_bundles
from bayesfiber.io.tractograms.chunks import ReadOptions, grid_for
from bayesfiber.io.tractograms.usable_streamlines import FAULTS, drop_faulty

_FORMATS = dict(zip(TRACTOGRAM_SUFFIXES, (trk, tck, trx, vtk, vtp), strict=True))
_SUFFIXES = ", ".join(_FORMATS)
_WHOLE_FILE = 2**48


def load_tractogram(
    path: PathLike, *, reference: PathLike | Grid | None = None, vtk_space: str | None = None
) -> Tractogram:
    """Read streamlines into memory.

    Streamlines with NaN points, fewer than two points or no length are dropped and counted; the others keep
    their ``index``. A file with no streamlines gives an empty tractogram.

    Parameters
    ----------
    path
        A TRK, TCK, TRX, VTK or VTP file, gzipped or not, or a folder of them. A folder's files are read in
        the order of their names, and each becomes one of ``groups``.
    reference
        The image that the streamlines were tracked in. It places a TRK file whose affine is blank, and
        becomes the ``grid`` of a file that names none.
    vtk_space : {"ras", "lps"}, optional
        The space of a VTK or VTP file that does not state its own. The default is RAS.

    Returns
    -------
    Tractogram
        The streamlines in RAS+ mm, with their values and groups.

    Examples
    --------
    >>> len(bf.load_tractogram("tracts.tck"))
    """
    path = Path(path)
    with reading(path):
        return _joined(path, list(_usable_chunks(path, _options(_WHOLE_FILE, reference, vtk_space))))


def stream_tractogram(
    path: PathLike,
    *,
    chunk_points: int = 2_000_000,
    reference: PathLike | Grid | None = None,
    vtk_space: str | None = None,
) -> Iterator[Tractogram]:
    """Read as `load_tractogram` does, about ``chunk_points`` points at a time.

    ``index`` counts from the start of the file, ``source_count`` is the number read so far, and ``groups``
    hold the chunk's own members. The last chunk has the total; it is the only one that can be empty.
    Damage raises an error when it is reached, so trust a result only once the stream has ended.
    Each pass counts what it drops.
    """
    empty = None
    for chunk in _usable_chunks(Path(path), _options(chunk_points, reference, vtk_space)):
        empty = None if len(chunk) else chunk
        if len(chunk):
            yield chunk
    if empty is not None:
        yield empty


def save_tractogram(tracts: Tractogram, path: PathLike, *, force: bool = False) -> None:
    """Write streamlines in the format of the suffix. An existing file is replaced only under ``force``.

    Examples
    --------
    >>> bf.save_tractogram(bf.load_tractogram("tracts.tck"), "tracts.trk")
    """
    path = Path(path)
    suffix, gzipped = suffix_of(path), path.suffix.lower() == ".gz"
    check_format(path)
    if not holds_values(suffix, tracts):
        names = ", ".join([*tracts.per_point, *tracts.per_streamline])
        note(f"{suffix[1:].upper()} files cannot hold the values {names}. Write TRX to keep them.")
        tracts = replace(tracts, per_point={}, per_streamline={})
    with atomic_file(path, force=force) as temporary, temporary.open("wb") as file:
        if gzipped:
            with gzip.GzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0) as packed:
                _FORMATS[suffix].write(tracts, packed)
        else:
            _FORMATS[suffix].write(tracts, file)


def check_format(path: Path) -> None:
    """Refuse a name that streamlines cannot be written under."""
    if suffix_of(path) not in _FORMATS or path.name.lower().endswith(".trx.gz"):
        raise InputError(f"{path}: this suffix names no tractogram format. Use one of {_SUFFIXES}.")


def save_bundles(
    tracts: Tractogram,
    members: Mapping[str, np.ndarray],
    folder: PathLike,
    *,
    like: PathLike | None = None,
    format: str | None = None,
) -> dict[str, Path]:
    """Write one file for each bundle, and give each bundle's path.

    ``members`` maps a bundle's name to positions in ``tracts``. Without a ``format``, such as ``tck``, the files
    take that of the input ``like`` if it can hold the per-point and per-streamline values; otherwise they are TRX.
    """
    folder, suffix = Path(folder), f".{format}" if format else _suffix_like(like)
    if not format and not holds_values(suffix, tracts):
        suffix = ".trx"
    tracts = replace(tracts, grid=grid_for(tracts) if suffix in (".trk", ".trx") else None, groups={})
    folder.mkdir(parents=True, exist_ok=True)
    paths = {name: folder / f"{stem}{suffix}" for name, stem in zip(members, safe_file_names(members), strict=True)}
    for name, positions in members.items():
        save_tractogram(tracts.select(positions if len(positions) else slice(0)), paths[name])
    return paths


def bundle_files(folder: Path) -> dict[str, Path]:
    """The tractograms directly inside a folder, by name without suffix, in the order of their names."""
    with reading(folder):
        listed = sorted(folder.iterdir(), key=lambda file: file.name)
    files: dict[str, Path] = {}
    for file in listed:
        if suffix_of(file) not in _FORMATS or file.name.startswith("."):
            continue
        if (twin := files.setdefault(stem_of(file), file)) != file:
            raise InputError(f"{folder}: {twin.name} and {file.name} name the same bundle. Keep only one.")
    if not files:
        raise InputError(f"{folder}: this folder holds no tractogram ({_SUFFIXES}). Give one that does.")
    return files


def _options(chunk_points: int, reference: PathLike | Grid | None, vtk_space: str | None) -> ReadOptions:
    if chunk_points < 1:
        raise InputError(f"chunk_points is {chunk_points}. Give 1 or more.")
    if vtk_space is not None and vtk_space.upper() not in ("RAS", "LPS"):
        raise InputError(f"--vtk-space is {vtk_space!r}. Give ras or lps.")
    grid = reference if reference is None or isinstance(reference, Grid) else load_grid(reference)
    return ReadOptions(chunk_points, grid, vtk_space and vtk_space.upper())


def _is_bundle_folder(path: Path) -> bool:
    with reading(path):
        return path.is_dir() and not (path / "header.json").is_file()


def _suffix_like(like: PathLike | None) -> str:
    if like is None:
        return ".trx"
    files = bundle_files(Path(like)).values() if _is_bundle_folder(Path(like)) else [Path(like)]
    suffixes = {suffix_of(file) for file in files}
    return suffixes.pop() if len(suffixes) == 1 and suffixes <= _FORMATS.keys() else ".trx"


def holds_values(suffix: str, tracts: Tractogram) -> bool:
    """Whether a format has room for the per-point and per-streamline values."""
    if suffix == ".tck":
        return not (tracts.per_point or tracts.per_streamline)
    return suffix != ".trk" or trk_header.holds_values(tracts)


def _usable_chunks(path: Path, options: ReadOptions) -> Iterator[Tractogram]:
    if not _is_bundle_folder(path):
        yield from _file_chunks(path, options)
        return
    before = 0
    for name, file in bundle_files(path).items():
        for chunk in _file_chunks(file, options):
            index, count = chunk.index + before, chunk.source_count + before
            yield replace(chunk, index=index, source_count=count, name=path.name, groups={name: index})
        before = count


def _file_chunks(path: Path, options: ReadOptions) -> Iterator[Tractogram]:
    with reading(path):
        if path.stat().st_size == 0 and not path.is_dir():
            raise InputError(f"{path}: the file is empty (0 bytes). Copy or export it again.")
        suffix = ".trx" if path.is_dir() else suffix_of(path)
    if suffix not in _FORMATS:
        raise InputError(f"{path}: this suffix names no tractogram format. Give one of {_SUFFIXES}.")
    dropped, numbers = np.zeros(len(FAULTS), np.int64), None
    for stored in _FORMATS[suffix].read(path, options):
        chunk, counts = drop_faulty(stored)
        dropped += counts
        if "bundle" in chunk.per_streamline and not chunk.groups:
            numbers = pyafq_bundles(path) if numbers is None else numbers
            values = chunk.per_streamline["bundle"].reshape(len(chunk), -1)[:, 0] if len(chunk) else np.zeros(0)
            chunk = replace(chunk, groups={name: chunk.index[values == number] for name, number in numbers.items()})
        yield chunk
    for fault, count in zip(FAULTS, dropped.tolist(), strict=True):
        note_dropped(path.name, fault, count)


def _joined(path: Path, chunks: list[Tractogram]) -> Tractogram:
    if len(chunks) == 1:
        return chunks[0]
    filled = [chunk for chunk in chunks if len(chunk)] or chunks
    groups: dict[str, list[np.ndarray]] = {}
    for chunk in chunks:
        for name, group in chunk.groups.items():
            groups.setdefault(name, []).append(group)
    return replace(
        chunks[-1],
        points=np.concatenate([chunk.points for chunk in filled]),
        offsets=offsets_from_sizes(np.concatenate([np.diff(chunk.offsets) for chunk in filled])),
        index=np.concatenate([chunk.index for chunk in filled]),
        grid=next((chunk.grid for chunk in filled if chunk.grid), None),
        per_point=_shared_values(path, [chunk.per_point for chunk in filled]),
        per_streamline=_shared_values(path, [chunk.per_streamline for chunk in filled]),
        groups={name: np.concatenate(parts) for name, parts in groups.items()},
    )


def _shared_values(path: Path, parts: list[Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
    kinds = Counter((name, array.shape[1:]) for part in parts for name, array in part.items())
    if partial := sorted({name for (name, _), count in kinds.items() if count < len(parts)}):
        note(f"{path.name}: left out values that only some of its files hold: {', '.join(partial)}.")
    return {name: np.concatenate([part[name] for part in parts]) for name, _ in kinds if name not in partial}
