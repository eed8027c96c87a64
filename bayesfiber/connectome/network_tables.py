"""Read the networks of many scans as one table of connections."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import collect_notes, note
from bayesfiber.core.progress import stage
from bayesfiber.core.wording import listed
from bayesfiber.io.tables.matrices import read_matrix

MAX_VALUES = 2**29
# A network's weights, its number of regions, and their names if it has any.
_Triangle = tuple[np.ndarray, int, list[str] | None]


@dataclass(frozen=True, eq=False)
class Networks:
    """``weights`` (scans, connections) holds each upper triangle, without the diagonal, row by row."""

    weights: np.ndarray
    regions: tuple[str, ...]

    @property
    def pairs(self) -> pd.DataFrame:
        """The two regions of each connection."""
        first, second = np.array(self.regions)[np.stack(np.triu_indices(len(self.regions), 1))]
        return pd.DataFrame({"region_1": first, "region_2": second})

    @property
    def connections(self) -> list[str]:
        """A name for each connection."""
        return [connection_name(first, second) for first, second in self.pairs.itertuples(index=False)]

    def square(self, values: np.ndarray) -> np.ndarray:
        """A value for each connection as a symmetric matrix, with NaN on the diagonal."""
        matrix, upper = np.full((len(self.regions),) * 2, np.nan), np.triu_indices(len(self.regions), 1)
        matrix[upper] = matrix.T[upper] = values
        return matrix


def connection_name(first: str, second: str) -> str:
    """How tables and files name a pair of regions."""
    return f"{first}--{second}"


def read_networks(paths: Sequence[Path], dtype: type = np.float64) -> Networks:
    """Read square tables. Named ones are joined by region, in any order; a region that a scan lacks is NaN."""
    read: list[_Triangle] = []
    notes, values = [], 0
    with stage(f"Reading {len(paths):,} networks", len(paths)) as advance:
        for path in paths:
            with collect_notes() as ledger:
                matrix, names = read_matrix(path)
            # Whole matrices would take twice the memory.
            read.append((matrix[np.triu(np.ones(matrix.shape, bool), 1)].astype(dtype), len(matrix), names))
            notes += [(line.partition(": ")[2] or line, path) for line in ledger.lines()]
            if (values := values + matrix.size) > MAX_VALUES:
                raise InputError(f"{path}: the networks so far hold over {MAX_VALUES:,} values. Give fewer of them.")
            advance(1)
    for text in dict.fromkeys(text for text, _ in notes):
        files = [path for said, path in notes if said == text]
        note(f"{files[0].name}{f' and {len(files) - 1:,} more' if len(files) > 1 else ''}: {text}")
    regions = _shared_regions(paths, read)
    upper = np.triu_indices(len(regions), 1)
    weights: np.ndarray = np.empty((len(read), len(upper[0])), dtype)
    for scan in range(len(read)):
        (own, _, names), read[scan] = read[scan], (np.empty(0), 0, None)
        if names is not None and names != regions:
            square = pd.DataFrame(Networks(own[None], tuple(names)).square(own), names, names)
            own = square.reindex(index=regions, columns=regions).to_numpy()[upper]
        weights[scan] = own
    return Networks(weights, tuple(regions))


def _shared_regions(paths: Sequence[Path], read: list[_Triangle]) -> list[str]:
    named = [(path, names) for path, (*_, names) in zip(paths, read, strict=True) if names is not None]
    regions = list(dict.fromkeys(name for _, names in named for name in names))
    regions = regions or [str(position + 1) for position in range(read[0][1])]
    for path, (_, size, names) in zip(paths, read, strict=True):
        if (names is None and size != len(regions)) or size <= len(regions) / 2:
            raise InputError(
                f"{path}: it has {size} regions, where the networks together have {len(regions)} "
                f"({listed(regions, 4)}). Make every network with the same parcellation and region names."
            )
    if len(regions) < 2:
        raise InputError(f"{paths[0]}: it has one region, so no connection. Give a network of two or more.")
    if lacking := [path for path, names in named if len(names) < len(regions)]:
        absent = {name for _, names in named for name in set(regions) - set(names)}
        note(f"{len(lacking):,} networks, such as {lacking[0]}, lack some regions: {listed(sorted(absent))}.")
    if 0 < len(named) < len(read):
        note(f"Networks without region names were taken to follow the order of {named[0][0]}.")
    return regions
