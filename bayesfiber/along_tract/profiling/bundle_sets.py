"""Named bundles from files, folders, a file's groups or a table of labels; and their geometry as a table."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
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
from bayesfiber.io.tractograms.files import bundle_files, load_tractogram
from bayesfiber.io.tractograms.labels import read_streamline_labels

GEOMETRY = "geometry.csv"
_BIDS_LABELS = re.compile(r"(?<![^\W_])(sub|ses)-(?:[^\W_]|\+)+_")


def load_bundles(paths: Sequence[PathLike], labels: PathLike | None = None, **options: Any) -> dict[str, Tractogram]:
    """Each file, or each group of a file that has groups. ``options`` are those of `load_tractogram`.

    ``labels`` is a table (streamline, bundle, and perhaps probability) that splits a single tractogram.
    """
    files = [file for path in map(Path, paths) for file in _files_in(path)]
    if labels is not None:
        if len(files) != 1:
            raise InputError(f"{labels} labels one tractogram, and {len(files)} were given. Give that one alone.")
        return _split(load_tractogram(files[0], **options), labels)
    bundles: dict[str, Tractogram] = {}
    for file in files:
        tracts = load_tractogram(file, **options)
        parts = {name: tracts.select(np.isin(tracts.index, members)) for name, members in tracts.groups.items()}
        if parts:
            ungrouped = ~np.isin(tracts.index, np.concatenate(list(tracts.groups.values())))
            note_dropped(file.name, "streamlines in no group", int(ungrouped.sum()))
        # A tract must have one name in all subjects.
        for name, bundle in (parts or {_BIDS_LABELS.sub("", stem_of(file)): tracts}).items():
            if name in bundles:
                raise InputError(f"{file}: a bundle called {name} was already given. Give one scan's bundles, once.")
            bundles[name] = replace(bundle, name=name)
    return bundles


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
    return list(bundle_files(path / "bundles" if (path / "bundles").is_dir() else path).values())


def _split(tracts: Tractogram, labels: PathLike) -> dict[str, Tractogram]:
    names, probability = read_streamline_labels(labels, tracts)
    if probability is not None:
        tracts = replace(tracts, per_streamline={"probability": probability})
    note_dropped(tracts.name, "streamlines without a bundle", int((names == "").sum()))
    return {name: replace(tracts.select(names == name), name=name) for name in sorted(set(names) - {""})}
