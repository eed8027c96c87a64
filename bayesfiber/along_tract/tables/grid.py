"""Gather rows of profiles compactly, and lay them out as (scans, nodes)."""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfiber.along_tract.tables.layouts import PLACE, repeat_error
from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note, note_dropped
from bayesfiber.core.wording import listed, two_spellings
from bayesfiber.studies.covariates import SCAN
from bayesfiber.studies.tract_profiles import tract_offsets
from bayesfiber.studies.variables import missing_codes

MAX_NODES = 2000
MAX_CELLS = 5 * 10**8


class Piece(NamedTuple):
    """Rows, whose ``scan`` and ``node`` are positions in the piece's own lists."""

    scans: list[tuple]
    nodes: list[tuple]
    scan: np.ndarray
    node: np.ndarray
    values: dict[str, np.ndarray]


class Gathered:
    """Pieces of long tables. ``name`` is for messages."""

    def __init__(self, name: str) -> None:
        self.name, self.cells = name, 0
        self.pieces: list[Piece] = []

    def add(self, long: pd.DataFrame) -> np.ndarray:
        """Take rows of ``PLACE`` and scalars. Gives each row's scan, numbered within these rows."""
        (scan, scans), (node, nodes) = _numbered(long[SCAN]), _numbered(long[PLACE[2:]])
        values = {str(name): long[name].to_numpy(float, copy=True) for name in long.columns.drop(PLACE)}
        self.pieces.append(Piece(scans, nodes, scan, node, values))
        self.cells += len(long) * len(values)
        self._check_size(self.cells)
        return scan

    def forget(self, columns: Iterable[Hashable]) -> None:
        """Drop columns that have turned out to be no scalars."""
        for column in columns:
            for piece in self.pieces:
                piece.values.pop(str(column), None)

    def gridded(self, scans: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
        """The nodes of every tract, and each scalar as (scans, nodes) for these scans. It uses the pieces up."""
        found = pd.DataFrame(
            dict.fromkeys(node for piece in self.pieces for node in piece.nodes).keys(), columns=PLACE[2:]
        )
        if alike := two_spellings(found["tractID"]):
            raise InputError(
                f"{self.name}: a tract is spelled both {alike[0]!r} and {alike[1]!r}. Spell it in one way."
            )
        by_tract = found.groupby("tractID", sort=False)["nodeID"]
        nodes = pd.concat([self._nodes_of(str(tract), ids.to_numpy(int)) for tract, ids in by_tract], ignore_index=True)
        scalars = dict.fromkeys(name for piece in self.pieces for name in piece.values)
        self._check_size(len(scans) * len(nodes) * len(scalars))
        row_of, column_of = (
            {key: at for at, key in enumerate(one.itertuples(False, None))} for one in (scans[SCAN], nodes)
        )
        # Memory is taken only as it is written, while the pieces give theirs back.
        values = {scalar: np.empty((len(scans), len(nodes))) for scalar in scalars}
        given = {scalar: np.zeros((len(scans), len(nodes)), bool) for scalar in scalars}
        while self.pieces:
            piece = self.pieces.pop()
            rows = np.array([row_of.get(key, -1) for key in piece.scans])[piece.scan]
            cells = (rows * len(nodes) + np.array([column_of[key] for key in piece.nodes])[piece.node])[rows >= 0]
            ordered = np.sort(cells, kind="stable")
            for scalar, own in piece.values.items():
                if len(twice := np.append(ordered[1:][np.diff(ordered) == 0], cells[given[scalar].ravel()[cells]])):
                    row, column = divmod(int(twice[0]), len(nodes))
                    raise repeat_error(self.name, *scans[SCAN].iloc[row], *nodes.iloc[column])
                values[scalar].ravel()[cells], given[scalar].ravel()[cells] = own[rows >= 0], True
        for scalar, table in values.items():
            table[~given.pop(scalar)] = np.nan
            self._blank_what_is_no_value(scalar, table)
        self._blank_zero_profiles(values, tract_offsets(nodes))
        return nodes, values

    def _check_size(self, cells: int) -> None:
        if cells > MAX_CELLS:
            raise InputError(f"{self.name}: it has over {MAX_CELLS:,} values, the limit. Give fewer tracts or scalars.")

    def _nodes_of(self, tract: str, ids: np.ndarray) -> pd.DataFrame:
        # A node that no scan has is still a gap: its neighbours are not next to each other.
        step = int(np.gcd.reduce(ids - ids.min())) or 1
        numbers = range(ids.min(), ids.max() + 1, step)
        if len(numbers) > MAX_NODES:
            raise InputError(
                f"{self.name}: the nodes of {tract} run from {ids.min()} to {ids.max()}, past the limit of "
                f"{MAX_NODES:,} a tract. Number them in a row, or resample the profiles."
            )
        return pd.DataFrame({"tractID": tract, "nodeID": numbers})

    def _blank_what_is_no_value(self, scalar: str, table: np.ndarray) -> None:
        note_dropped(self.name, f"infinite values of {scalar}", int(np.isinf(table).sum()))
        table[np.isinf(table)] = np.nan
        if len(codes := missing_codes(table)):
            coded = np.isin(table, codes)
            what = f"values of {scalar} that are codes for missing ({listed(f'{code:g}' for code in codes)})"
            note_dropped(self.name, what, int(coded.sum()))
            table[coded] = np.nan

    def _blank_zero_profiles(self, values: dict[str, np.ndarray], offsets: np.ndarray) -> None:
        """TractSeg writes zeros for a bundle that it did not find."""
        blanked = 0
        for nodes in map(slice, offsets[:-1], offsets[1:]):
            parts = [table[:, nodes] for table in values.values()]
            blank = np.any([(part == 0).any(axis=1) for part in parts], axis=0)
            blank &= ~np.any([(np.abs(part) > 0).any(axis=1) for part in parts], axis=0)
            blanked += blank.sum()
            for part in parts:
                part[blank] = np.nan
        if blanked:
            note(f"{self.name}: profiles that are 0 at every node ({blanked:,}) count as missing.")


def _numbered(pairs: pd.DataFrame) -> tuple[np.ndarray, list[tuple]]:
    (first, firsts), (second, seconds) = (pd.factorize(values) for _, values in pairs.items())
    codes, both = pd.factorize(first * len(seconds) + second)
    found = zip(firsts[both // len(seconds)].tolist(), seconds[both % len(seconds)].tolist(), strict=True)
    return codes.astype(np.min_scalar_type(len(both))), list(found)
