"""Find the twins in a table with one row a person, or one row a pair."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note, note_dropped
from bayesfiber.core.wording import listed
from bayesfiber.io.tables.cells import column_key
from bayesfiber.io.tables.files import Table
from bayesfiber.io.tables.numbers import is_missing, is_number
from bayesfiber.studies.formula import find_column
from bayesfiber.studies.relatives import FAMILY_KEYS

_IDENTICAL, _FRATERNAL = re.compile(r"mz|monozyg|identical"), re.compile(r"dz|dizyg|fraternal|dos$")
_NOT_TWIN = re.compile(r"(not|non).?twin|sib|single|unknown|uz$")
_ONE_TWIN = re.compile(r"(.+?)(?:[ _.]+(?:twin|t)|[ _.]*)[ _.]*([12])", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class People:
    """``rows`` (pairs, 2) are rows of the table, -1 for an absent twin; each variable has a column for each twin."""

    table: Table
    rows: np.ndarray
    variables: dict[str, tuple[str, str]]
    candidates: list[str]

    def find(self, name: str) -> str:
        matches = [known for known in self.variables if column_key(known) == column_key(name)]
        if name not in self.variables and len(matches) != 1:
            raise InputError(f"{self.table.path}: it has no {name!r}. Choose from: {listed(self.variables, 30)}.")
        return name if name in self.variables else matches[0]

    def numbers(self, name: str) -> np.ndarray:
        columns = enumerate(self.variables[name])
        return np.column_stack([np.append(self.table.numbers(at), np.nan)[self.rows[:, twin]] for twin, at in columns])

    def text(self, name: str) -> np.ndarray:
        columns = [np.array([*self.table.text(column), ""], object) for column in self.variables[name]]
        return np.column_stack([cells[self.rows[:, twin]] for twin, cells in enumerate(columns)])

    def is_numeric(self, name: str) -> bool:
        cells = [cell for cell in self.text(name).ravel() if not is_missing(cell)]
        return sum(map(is_number, cells[:50])) > len(cells[:50]) / 2


def zygosities(table: Table, selected: np.ndarray) -> np.ndarray:
    """MZ, DZ, or an empty string for a row that is not used."""
    found = np.full(len(table), "", "U2")
    for row, cell in enumerate(table.text("zygosity")):
        text = cell.casefold()
        if not selected[row] or is_missing(cell) or _NOT_TWIN.match(text):
            continue
        if not (_IDENTICAL.match(text) or _FRATERNAL.match(text)):
            raise InputError(f"{table.where(row)} has {cell[:60]!r} for zygosity. Write MZ or DZ, or leave it empty.")
        found[row] = "MZ" if _IDENTICAL.match(text) else "DZ"
    note_dropped(table.path.name, "rows that are not of known twins", int((selected & (found == "")).sum()))
    if not (found != "").any():
        raise InputError(f"{table.path}: no row is left with a zygosity of MZ or DZ. Check that column and --where.")
    return found


def find_people(table: Table, zygosity: np.ndarray, family_column: str | None) -> People:
    """Rows are people where a family is repeated, and otherwise pairs; a table that could be either is refused."""
    keys = {column_key(name): name for name in table.columns}
    family = next((keys[key] for key in FAMILY_KEYS if key in keys), None)
    family = find_column(family_column, table.columns) if family_column else family
    rows, own = np.flatnonzero(zygosity != ""), {name: (name, name) for name in table.columns}
    if family is not None:
        families = table.text(family)
        table.check_spelling(family, filter(None, families))
        if len({families[row] for row in rows}) < len(rows):
            return People(table, _pairs(table, families, rows, zygosity), own, list(own))
    halves: dict[str, dict[str, str]] = {}
    spelling: dict[str, str] = {}
    for name in table.columns:
        if match := _ONE_TWIN.fullmatch(name):
            halves.setdefault(spelling.setdefault(column_key(match[1]), match[1]), {})[match[2]] = name
    paired = {stem: (columns["1"], columns["2"]) for stem, columns in halves.items() if len(columns) == 2}
    if not paired:
        raise InputError(
            f"{table.path}: no two rows share a family, and no two columns end in 1 and 2. Give one row a person with "
            "a family column, or one row a pair with columns such as fa1 and fa2."
        )
    if family_column is None:
        _check_rows_are_pairs(table, rows, zygosity, paired)
    note(f"{table.path.name}: each row was read as a pair, with the twins' {listed(paired)}.")
    taken = {*map(column_key, paired), *(column_key(name) for columns in paired.values() for name in columns)}
    shared = {name: columns for name, columns in own.items() if column_key(name) not in taken}
    return People(table, np.column_stack([rows, rows]), shared | paired, list(paired))


def _check_rows_are_pairs(
    table: Table, rows: np.ndarray, zygosity: np.ndarray, paired: dict[str, tuple[str, str]]
) -> None:
    """A third numbered column, or ids that come in twos, suggest that a row is one person after all."""
    third = [name for _, second in paired.values() if table.has(name := f"{second[:-1]}3")]
    in_twos = []
    for name in set(table.columns) - {column for columns in paired.values() for column in columns}:
        by_value = pd.Series(zygosity[rows]).groupby(np.array(table.text(name))[rows])
        twos = (by_value.size() == 2) & (by_value.nunique() == 1)
        in_twos += [name] * bool(twos.sum() > max(2, len(rows) / 4) and by_value.size().max() <= 4)
    if third or in_twos:
        first, second = next(iter(paired.values()))
        sign = f"{min(in_twos)} comes in twos" if in_twos else f"there is also {third[0]}"
        raise InputError(
            f"{table.path}: {first} and {second} could be two twins, or two traits of one person, since {sign}. Name "
            f"the column of families with --family-column {min(in_twos, default='NAME')}; if each row is a pair, name "
            "one that tells the pairs apart."
        )


def _pairs(table: Table, families: list[str], rows: np.ndarray, zygosity: np.ndarray) -> np.ndarray:
    members: dict[str, list[int]] = {}
    for row in rows.tolist():
        if not families[row]:
            raise InputError(f"{table.where(row)} has no family. Fill it in, or remove the row.")
        found = members.setdefault(families[row], [])
        if len(found) == 2:
            raise InputError(
                f"{table.where(row)} is the third twin of family {families[row]}. Keep one pair and one scan of each; "
                "give other siblings an empty zygosity."
            )
        if found and zygosity[found[0]] != zygosity[row]:
            raise InputError(f"{table.where(row)}: family {families[row]} is both MZ and DZ. Give both twins the same.")
        found.append(row)
    return np.array([[*found, -1][:2] for found in members.values()])
