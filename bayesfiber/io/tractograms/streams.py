"""Streamlines that are read more than once, and streamlines that wait on disk to be written."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bayesfiber.core.arguments import PathLike
from bayesfiber.core.image import Grid
from bayesfiber.core.notes import collect_notes, note
from bayesfiber.core.tractogram import Tractogram, offsets_from_sizes
from bayesfiber.io.tractograms.chunks import spans
from bayesfiber.io.tractograms.files import save_tractogram, stream_tractogram
from bayesfiber.io.tractograms.trx_writer import save_trx_stream


@dataclass(frozen=True)
class TractSource:
    """A file with its reading options, or a tractogram in memory."""

    tracts: Tractogram | PathLike
    reference: PathLike | None = None
    vtk_space: str | None = None

    @classmethod
    def of(cls, tracts: "TractSource | Tractogram | PathLike") -> "TractSource":
        """Wrap what is not a source yet."""
        return tracts if isinstance(tracts, TractSource) else cls(tracts)

    def chunks(self, points: int, again: bool = False) -> Iterator[Tractogram]:
        """One pass, of at least one chunk. With ``again``, what the reader drops is not counted a second time."""
        if isinstance(self.tracts, Tractogram):
            for span in spans(self.tracts.offsets, points):
                chunk = self.tracts.select(span)
                yield replace(
                    chunk, groups={name: np.intersect1d(at, chunk.index) for name, at in chunk.groups.items()}
                )
            return
        stream = stream_tractogram(self.tracts, chunk_points=points, reference=self.reference, vtk_space=self.vtk_space)
        if not again:
            yield from stream
            return
        while True:
            with collect_notes():
                following = next(stream, None)
            if following is None:
                return
            yield following


class Spool:
    """Chunks appended to flat files in a scratch folder, and given back as one tractogram that is mapped from them."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._layout: dict[tuple[str, str], tuple[Path, np.dtype, tuple[int, ...]]] = {}
        self._groups: dict[str, list[np.ndarray]] = {}
        self._sizes: list[np.ndarray] = []
        self._latest = Tractogram.from_streamlines([])

    def add(self, chunk: Tractogram) -> None:
        """Append a chunk. Values that some chunks lack, or hold in another form, are left out."""
        self._latest = chunk
        if not len(chunk):
            return
        arrays = {("", "points"): chunk.points, ("", "index"): chunk.index}
        arrays |= {("point", name): values for name, values in chunk.per_point.items()}
        arrays |= {("line", name): values for name, values in chunk.per_streamline.items()}
        if not self._sizes:
            for position, (key, values) in enumerate(arrays.items()):
                self._layout[key] = (self._folder / str(position), values.dtype, values.shape[1:])
        self._layout = {
            key: (path, dtype, shape)
            for key, (path, dtype, shape) in self._layout.items()
            if key in arrays and arrays[key].shape[1:] == shape and np.can_cast(arrays[key].dtype, dtype, "same_kind")
        }
        for _, name in arrays.keys() - self._layout.keys():
            note(f"{chunk.name}: left out {name}, which its files do not all hold alike.")
        for key, (path, dtype, _) in self._layout.items():
            with path.open("ab") as file:
                file.write(np.ascontiguousarray(arrays[key], dtype).data)
        self._sizes.append(np.diff(chunk.offsets).astype(np.int32))
        for name, members in chunk.groups.items():
            self._groups.setdefault(name, []).append(members)

    def views(self) -> Iterator[Tractogram]:
        """Everything that was added, again and again. Each view has its own maps, so dropping it frees its pages."""
        offsets = offsets_from_sizes(np.concatenate([np.zeros(0, np.int64), *self._sizes]))
        groups = {name: np.concatenate(parts) for name, parts in self._groups.items()}
        while not self._sizes:
            yield self._latest
        while True:
            maps = {
                key: np.asarray(np.memmap(path, dtype, "c")).reshape(-1, *shape)
                for key, (path, dtype, shape) in self._layout.items()
            }
            yield replace(
                self._latest,
                points=maps["", "points"],
                offsets=offsets,
                index=maps["", "index"],
                per_point={name: values for (kind, name), values in maps.items() if kind == "point"},
                per_streamline={name: values for (kind, name), values in maps.items() if kind == "line"},
                groups=groups,
            )


@contextmanager
def spool_in(folder: Path) -> Iterator[Spool]:
    """A spool beside the output, where there is room for it; the system's scratch space may be memory."""
    with tempfile.TemporaryDirectory(prefix=".bayesfiber-partial-", dir=folder) as scratch:
        yield Spool(Path(scratch))


def save_stream(chunks: Iterable[Tractogram], grid: Grid, path: Path) -> None:
    """Write the chunks' points in the format of the suffix, holding one chunk in memory."""
    if path.suffix == ".trx":
        save_trx_stream(chunks, grid, path)
        return
    with spool_in(path.parent) as spool:
        for chunk in chunks:
            spool.add(replace(chunk, per_point={}, per_streamline={}, groups={}))
        save_tractogram(replace(next(spool.views()), grid=grid), path)
