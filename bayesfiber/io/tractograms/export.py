"""Write a stream of streamlines as one file, with a table beside it for what its format cannot hold."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from bayesfiber.core.arguments import PathLike
from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note
from bayesfiber.core.progress import stage
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.io.output.atomic import atomic_file
from bayesfiber.io.output.earlier import keep_copy
from bayesfiber.io.sources import check_not_an_input, stem_of, suffix_of
from bayesfiber.io.tables.files import write_table
from bayesfiber.io.tractograms.chunks import as_columns
from bayesfiber.io.tractograms.files import check_format, holds_values, save_tractogram
from bayesfiber.io.tractograms.labels import UNASSIGNED
from bayesfiber.io.tractograms.streams import spool_in


def export_stream(chunks: Iterable[Tractogram], out: Path, force: bool, inputs: Iterable[PathLike]) -> str:
    """Write ``out`` in the format of its suffix, and say what it holds. Memory does not follow the points."""
    labels = out.with_name(f"{stem_of(out)}_labels.csv")
    check_format(out)
    for path in (out, labels):
        check_not_an_input(path, *inputs)
    with atomic_file(out, force) as temporary, spool_in(temporary.parent) as spool:
        with stage("Reading"):
            for chunk in chunks:
                spool.add(chunk)
        tracts = next(spool.views())
        if absent := tracts.source_count - len(tracts):
            note(f"{absent:,} faulty streamlines of the original are left out, so later ones move up in {out.name}.")
        tracts, table = _parted(tracts, suffix_of(out))
        if table is not None and labels.exists() and not force:
            raise InputError(f"{labels} exists. Choose another name, or replace it with --force (force=True).")
        with stage("Writing"):
            save_tractogram(tracts, temporary)
        if table is not None:
            with atomic_file(labels, force) as fresh:
                write_table(table, fresh)
                if labels.exists():
                    keep_copy(labels, fresh)
            note(f"{out.name} has no place for {', '.join(table.columns[1:])}. See {labels.name}, beside it.")
    return f"{len(tracts):,} streamlines, with {len(tracts.points):,} points."


def _parted(tracts: Tractogram, suffix: str) -> tuple[Tractogram, pd.DataFrame | None]:
    """What the format holds, and a table of the rest. A streamline in several groups has a row for each."""
    table = pd.DataFrame({"streamline": np.arange(len(tracts))})
    if suffix != ".trx" and tracts.groups:
        members = [np.flatnonzero(np.isin(tracts.index, group)) for group in tracts.groups.values()]
        names = np.repeat(np.array(list(tracts.groups), object), list(map(len, members)))
        named = pd.DataFrame({"streamline": np.concatenate(members), "bundle": names})
        table = table.merge(named, how="left").fillna({"bundle": UNASSIGNED})
        tracts = replace(tracts, groups={})
    if not holds_values(suffix, tracts):
        for name, values in as_columns(tracts.per_streamline).items():
            for at, column in enumerate(values.T, 1):
                plain = values.shape[1] == 1 and name not in table
                table[name if plain else f"{name}_{at}"] = column[table["streamline"]]
        tracts = replace(tracts, per_streamline={})
    return tracts, table if len(table.columns) > 1 else None
