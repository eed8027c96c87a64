"""Read the networks of a study, with their covariates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from bayesfiber.connectome.network_tables import Networks, read_networks
from bayesfiber.core.arguments import PathLike, several
from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import collect_notes, note, note_dropped
from bayesfiber.io.sources import stem_of, suffix_of
from bayesfiber.io.tables.files import Table, read_table
from bayesfiber.io.tables.matrices import read_matrix, symmetric
from bayesfiber.io.tables.matrix_arrays import ARRAY_SUFFIXES, read_array
from bayesfiber.io.tables.streamed import read_head
from bayesfiber.studies.conditions import rows_where
from bayesfiber.studies.covariates import IdColumns, with_covariates

# A table that lists networks has a row for each scan, and so is small.
_MOST_LISTING_BYTES = 2**25


@dataclass(frozen=True, eq=False, repr=False)
class ScanNetworks:
    """Each scan's network, and what is known of the scans.

    Attributes
    ----------
    networks : Networks
        ``weights`` (scans, connections), the ``regions``, and the ``pairs`` that the connections join.
    scans : DataFrame
        ``subjectID``, ``sessionID`` where subjects are scanned again, and covariates.
    """

    networks: Networks
    scans: pd.DataFrame
    name: str = "networks"

    def where(self, conditions: str | Sequence[str]) -> "ScanNetworks":
        """The scans that meet conditions such as ``site=A,B`` or ``age>=18``."""
        kept = rows_where(self.scans, several(conditions), self.name)
        if kept.all():
            return self
        note_dropped(self.name, "scans that --where excludes", int((~kept).sum()))
        networks = replace(self.networks, weights=self.networks.weights[kept])
        return replace(self, networks=networks, scans=self.scans[kept].reset_index(drop=True))

    def __repr__(self) -> str:
        people, regions = self.scans["subjectID"].nunique(), len(self.networks.regions)
        return f"<ScanNetworks {self.name!r}: {len(self.scans):,} scans of {people:,} subjects, {regions} regions>"


def load_networks(
    path: PathLike,
    subjects: PathLike | None = None,
    *,
    id_column: str | None = None,
    session_column: str | None = None,
    person_column: str | None = None,
) -> ScanNetworks:
    """Read networks, with their covariates.

    Parameters
    ----------
    path
        A table with ``subject``, the ``path`` of each scan's square table, and covariates; or a ``.npz``, ``.npy`` or
        ``.mat`` file with one stack of matrices.
    subjects
        A table of covariates. For a stack it has a row for each matrix, in the same order.
    id_column, session_column, person_column
        As in `load_profiles`.

    Returns
    -------
    ScanNetworks

    Examples
    --------
    >>> networks = bf.load_networks("connectomes.npz", "scans.csv").where("session=1")
    """
    return read_scan_networks(Path(path), subjects, IdColumns(id_column, session_column, person_column))[0]


def holds_networks(path: Path) -> bool:
    """Whether a file is a stack of matrices, or a table whose paths lead to matrices and not to profiles."""
    if suffix_of(path) in ARRAY_SUFFIXES:
        return True
    if not path.is_file() or path.stat().st_size > _MOST_LISTING_BYTES:
        return False
    with collect_notes():
        table = read_head(path) or read_table(path)
        return table.has("path") and any(map(_is_network, table.paths("path")[:3]))


def read_scan_networks(path: Path, subjects: PathLike | None, ids: IdColumns) -> tuple[ScanNetworks, list[Path]]:
    """As `load_networks`, and also the files that held the networks."""
    if suffix_of(path) in ARRAY_SUFFIXES:
        if subjects is None:
            raise InputError(f"{path}: a stack of matrices names no subject. Give --subjects, with a row for each.")
        table, people, files = read_table(subjects), [], [path]
    else:
        table, people = read_table(path, required=["path"]), [] if subjects is None else [read_table(subjects)]
        files = table.paths("path")
    ids.check_in([table, *people])
    scans = _scans_of(table, ids)
    for more in people:
        scans = with_covariates(scans, more, ids, table.path.name)
    if len(set(files)) == 1 and suffix_of(files[0]) in ARRAY_SUFFIXES:
        networks, files = _read_stack(files[0], table), files[:1]
        networks = networks if len(scans) == len(table) else replace(networks, weights=networks.weights[scans.index])
    else:
        if (twice := pd.Series([file.resolve() for file in files]).duplicated()).any():
            raise InputError(
                f"{table.where(twice.argmax())} lists {files[twice.argmax()]} a second time. Give each scan its own."
            )
        files = [files[row] for row in scans.index]
        networks = read_networks(files, np.float32)
    if zero_means_unconnected(files):
        networks.weights[networks.weights == 0] = np.nan
    return ScanNetworks(networks, ids.finished(scans.reset_index(drop=True)), table.path.name), files


def zero_means_unconnected(paths: Sequence[Path]) -> bool:
    """Whether these are the lengths, means or maxima that ``connectome`` writes, which no streamline leaves at 0."""
    stems = [stem_of(path) for path in paths]
    if found := bool(stems) and all(stem == "length" or stem.startswith(("mean_", "max_")) for stem in stems):
        note(f"In {paths[0].name}, 0 stands for no connection, so it counts as missing.")
    return found


def _is_network(file: Path) -> bool:
    try:
        with collect_notes() as ledger:
            names = None if suffix_of(file) in ARRAY_SUFFIXES else read_matrix(file)[1]
    except InputError:
        return False
    return names is None or not any("not symmetric" in line for line in ledger.notes)


def _scans_of(table: Table, ids: IdColumns) -> pd.DataFrame:
    if ids.subject_in(table) is None and table.has("scan"):
        ids = replace(ids, subject="scan")
    scans, subject = ids.of_rows(table), str(ids.subject_in(table))
    table.check_spelling(subject, scans["subjectID"])
    return scans.join(table.frame([subject]).drop(columns=[subject, "sessionID", "path"], errors="ignore"))


def _read_stack(path: Path, table: Table) -> Networks:
    stack = read_array(path, stacked=True)
    if len(stack) != len(table):
        raise InputError(
            f"{path} holds {len(stack):,} matrices, and {table.path.name} has {len(table):,} rows. Give a row for each "
            "matrix, in the same order."
        )
    upper = np.triu_indices(stack.shape[1], 1)
    weights = np.empty((len(stack), len(upper[0])), np.float32)
    for scan, matrix in enumerate(stack):
        weights[scan] = symmetric(path, matrix.astype(float))[upper]
    if np.isinf(weights).any():
        raise InputError(
            f"{path}: matrix {np.isinf(weights).any(axis=1).argmax() + 1} has infinite values. Correct it."
        )
    return Networks(weights, tuple(str(region + 1) for region in range(stack.shape[1])))
