"""Named bundles from files, folders, a file's groups or a table of labels; and their geometry as a table."""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesfiber.core.arguments import PathLike
from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note_dropped
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.io.sources import stem_of
from bayesfiber.io.tables.files import read_table, write_table
from bayesfiber.io.tractograms.bundle_names import bundle_name
from bayesfiber.io.tractograms.files import bundle_files
from bayesfiber.io.tractograms.labels import read_streamline_labels
from bayesfiber.io.tractograms.streams import TractSource

GEOMETRY = "geometry.csv"
_CHUNK_POINTS, _WHOLE_FILE = 1_000_000, 2**48
# Where pyAFQ, segment and TractSeg put bundles, in order of preference.
_INNER_FOLDERS = ("clean_bundles", "bundles", "TOM_trackings")


@dataclass(frozen=True, eq=False)
class BundleSource:
    """Bundles in memory by name, or paths: each file is a bundle, or each group of a file that has groups.

    ``labels`` is a table (streamline, bundle, and perhaps probability) that splits a single tractogram. ``reading``
    has the options of `load_tractogram`.
    """

    bundles: Mapping[str, Tractogram] | Sequence[PathLike]
    labels: PathLike | None = None
    reading: Mapping[str, Any] = field(default_factory=dict)
    chunk_points: int = _CHUNK_POINTS

    def pieces(self, again: bool = False) -> Iterator[tuple[str, Tractogram]]:
        """One pass, with at least one piece of each bundle. With ``again``, nothing is counted as dropped."""
        if isinstance(self.bundles, Mapping):
            yield from self.bundles.items()
            return
        files = [file for path in map(Path, self.bundles) for file in _files_in(path)]
        if self.labels is not None and len(files) != 1:
            raise InputError(f"{self.labels} labels one tractogram, and {len(files)} were given. Give that one alone.")
        owners: dict[str, int] = {}
        for number, file in enumerate(files):
            values: set[float] = set()
            for chunk in TractSource(file, **self.reading).chunks(self.chunk_points, again):
                chunk = replace(chunk, per_point={}) if self.labels is None else self._labelled(chunk)
                parts = {name: np.isin(chunk.index, members) for name, members in chunk.groups.items()}
                if (parts or self.labels) and not again:
                    outside = ~np.any([np.zeros(len(chunk), bool), *parts.values()], axis=0)
                    note_dropped(file.name, "streamlines without a bundle", int(outside.sum()))
                elif not (parts or self.labels):
                    values.update(np.unique(chunk.per_streamline.get("bundle", [])).tolist())
                    _check_one_bundle(file, values)
                for name, members in parts.items() if parts or self.labels else [(bundle_name(file), None)]:
                    if owners.setdefault(name, number) != number:
                        raise InputError(f"{file}: a bundle called {name} was already given. Give one scan's, once.")
                    yield name, replace(chunk if members is None else chunk.select(members), name=name, groups={})

    def _labelled(self, chunk: Tractogram) -> Tractogram:
        codes, names, probability = self._table
        groups = {name: chunk.index[codes[chunk.index] == code] for code, name in enumerate(names) if name}
        values = chunk.per_streamline if probability is None else {"probability": probability[chunk.index]}
        return replace(chunk, groups=groups, per_point={}, per_streamline=values)

    @cached_property
    def _table(self) -> tuple[np.ndarray, list[str], np.ndarray | None]:
        """Each streamline's place among the names, and its probability. The table is checked against their count."""
        assert self.labels is not None and not isinstance(self.bundles, Mapping)
        (last,) = deque(TractSource(self.bundles[0], **self.reading).chunks(_CHUNK_POINTS, again=True), 1)
        names, probability = read_streamline_labels(self.labels, replace(last, index=np.arange(last.source_count)))
        codes, distinct = pd.factorize(names, sort=True)
        return codes, list(distinct), probability


def load_bundles(paths: Sequence[PathLike], labels: PathLike | None = None, **options: Any) -> dict[str, Tractogram]:
    """The bundles of a `BundleSource`, whole."""
    return dict(BundleSource(paths, labels, options, _WHOLE_FILE).pieces())


def write_geometry(geometry: Mapping[str, np.ndarray], path: Path) -> None:
    """Write curves (fibers, nodes, 3) by tract, to a hundredth of a millimetre."""
    tables = []
    for tract, curves in geometry.items():
        fiber, node = np.indices(curves.shape[:2]).reshape(2, -1)
        x, y, z = curves.reshape(-1, 3).round(2).T
        tables.append(pd.DataFrame({"tractID": tract, "fiber": fiber, "nodeID": node, "x": x, "y": y, "z": z}))
    write_table(pd.concat(tables), path)


def read_geometry(path: PathLike) -> dict[str, np.ndarray]:
    """What `write_geometry` wrote."""
    table = read_table(path, required=["tractID", "fiber", "nodeID", *"xyz"])
    columns = {name: table.integers(name) for name in ("fiber", "nodeID")} | {
        axis: table.numbers(axis) for axis in "xyz"
    }
    frame = pd.DataFrame({"tractID": table.filled("tractID"), **columns})
    geometry = {}
    for tract, rows in frame.groupby("tractID", sort=False):
        shape = rows["fiber"].nunique(), rows["nodeID"].nunique()
        whole = len(rows) == shape[0] * shape[1] and not rows.duplicated(["fiber", "nodeID"]).any()
        if not whole or shape[1] < 2 or not np.isfinite(rows[list("xyz")].to_numpy()).all():
            raise InputError(f"{path}: some points of {tract} are missing or repeated. Write it anew with profile.")
        geometry[str(tract)] = rows.sort_values(["fiber", "nodeID"])[list("xyz")].to_numpy().reshape(*shape, 3)
    return geometry


def _files_in(path: Path) -> list[Path]:
    if not path.is_dir() or (path / "header.json").is_file():
        return [path]
    inner = next((path / name for name in _INNER_FOLDERS if (path / name).is_dir()), path)
    return list(bundle_files(inner).values())


def _check_one_bundle(file: Path, values: set[float]) -> None:
    if len(values) > 1:
        raise InputError(
            f"{file}: its streamlines are numbered as several bundles, and nothing names them. Put pyAFQ's "
            f"{stem_of(file)}.json beside it, or give a table as --labels."
        )
