"""Read a twin study from a table with one row a person, or one row a pair."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from bayesfiber.connectome.network_tables import Networks, read_networks
from bayesfiber.core.arguments import PathLike, between_commas, several
from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note, note_dropped
from bayesfiber.core.wording import listed
from bayesfiber.io.sources import stem_of
from bayesfiber.io.tables.cells import column_key
from bayesfiber.io.tables.files import Table, levels, read_table
from bayesfiber.io.tables.numbers import is_missing, is_number
from bayesfiber.studies.design import design_matrix
from bayesfiber.twins.traits import Twins

_FAMILY = ("family", "familyid", "fam", "famid", "fid", "pair", "pairid")
_NOT_TRAITS = {*_FAMILY, "zygosity", "zyg", "path", "age", "sex", "gender", "twin", "twinid", "order", "cohort", "id"}
_NOT_TRAITS |= {"iid", "subject", "subjectid", "participant", "participantid", "person", "personid", "scan", "session"}
_IDENTICAL, _FRATERNAL = re.compile(r"mz|monozyg|identical"), re.compile(r"dz|dizyg|fraternal|dos$")
_NOT_TWIN = re.compile(r"(not|non).?twin|sib|single|unknown|uz$")
_ONE_TWIN = re.compile(r"(.+?)(?:[ _.]+(?:twin|t)|[ _.]*)[ _.]*([12])", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class TwinStudy:
    """The twins, and where their traits are connections, the networks and the files that they came from."""

    twins: Twins
    networks: Networks | None = None
    paths: Sequence[Path] = ()


@dataclass(frozen=True, eq=False)
class _People:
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


def load_twins(
    path: PathLike,
    *,
    traits: str | Sequence[str] | None = None,
    covariates: str | None = None,
    where: str | Sequence[str] = (),
    transform: str = "none",
    zeros: str = "auto",
) -> Twins:
    """Read ``family``, ``zygosity``, and traits or the ``path`` of each person's network.

    Where no family is repeated, a row is a pair, and a twin's columns end in 1 or 2.

    Parameters
    ----------
    traits
        By default the networks, or else every numeric column that is no id, age, sex or covariate.
    covariates
        The right side of a formula, such as ``age + sex``.
    where
        Conditions that rows must meet, such as ``zygosity=MZFF,DZFF``.
    transform : {"none", "log", "rank"}
        log(x + 1), or normal scores.
    zeros : {"auto", "keep", "missing"}
        ``auto`` takes them as missing in the lengths, means and maxima that ``connectome`` writes.
    """
    return read_twins(path, traits, covariates, where, zeros).twins.transformed(transform)


def read_twins(
    path: PathLike,
    traits: str | Sequence[str] | None = None,
    covariates: str | None = None,
    where: str | Sequence[str] = (),
    zeros: str = "auto",
) -> TwinStudy:
    """As `load_twins`, with the networks and their files."""
    if zeros not in ("auto", "keep", "missing"):
        raise InputError(f"--zeros is {zeros!r}. Choose auto, keep or missing.")
    table = read_table(path, required=["zygosity"])
    zygosity = _zygosities(table, _selected(table, several(where)))
    people = _people(table, zygosity)
    matrix, terms, used = _covariates(people, covariates)
    networks, paths = None, list[Path]()
    if traits is None and "path" in map(column_key, people.variables):
        values, networks, paths = _network_values(people)
        names = networks.connections
    else:
        names = [people.find(name) for name in between_commas(traits)] if traits else _default_traits(people, used)
        names = list(dict.fromkeys(names))
        values = np.stack([people.numbers(name) for name in names], axis=2)
    if zeros == "missing" or (zeros == "auto" and _zero_means_unconnected(paths)):
        note_dropped(table.path.name, "values of 0, as missing", int((values == 0).sum()))
        values[values == 0] = np.nan
    identical, regions = zygosity[people.rows[:, 0]] == "MZ", networks.regions if networks else ()
    return TwinStudy(Twins(values, identical, tuple(names), matrix, terms, table.path.name, regions), networks, paths)


def _zero_means_unconnected(paths: Sequence[Path]) -> bool:
    stems = [stem_of(path) for path in paths]
    if found := bool(stems) and all(stem == "length" or stem.startswith(("mean_", "max_")) for stem in stems):
        note(f"In {paths[0].name}, 0 stands for no connection, so it counts as missing; see --zeros.")
    return found


def _selected(table: Table, where: Sequence[str]) -> np.ndarray:
    kept = np.ones(len(table), bool)
    for condition in where:
        column, equals, values = condition.partition("=")
        if not equals:
            raise InputError(f"--where is {condition!r}. Write it as COLUMN=VALUE, or COLUMN=VALUE,VALUE.")
        cells = [cell.casefold() for cell in table.text(column.strip())]
        allowed = [value.strip().casefold() for value in values.split(",")]
        if absent := set(allowed) - set(cells):
            found = listed(sorted(set(table.text(column.strip()))))
            raise InputError(f"{table.path}: no row has {listed(sorted(absent))} for {column}. Choose from: {found}.")
        kept &= np.isin(cells, allowed)
    note_dropped(table.path.name, "rows that --where excludes", int((~kept).sum()))
    return kept


def _zygosities(table: Table, selected: np.ndarray) -> np.ndarray:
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


def _people(table: Table, zygosity: np.ndarray) -> _People:
    keys = {column_key(name): name for name in table.columns}
    family = next((keys[key] for key in _FAMILY if key in keys), None)
    rows, own = np.flatnonzero(zygosity != ""), {name: (name, name) for name in table.columns}
    if family is not None:
        families = table.text(family)
        table.check_spelling(family, filter(None, families))
        if len({families[row] for row in rows}) < len(rows):
            return _People(table, _pairs(table, families, rows, zygosity), own, list(own))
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
    note(f"{table.path.name}: each row was read as a pair, with the twins' {listed(paired)}.")
    taken = {*map(column_key, paired), *(column_key(name) for columns in paired.values() for name in columns)}
    shared = {name: columns for name, columns in own.items() if column_key(name) not in taken}
    return _People(table, np.column_stack([rows, rows]), shared | paired, list(paired))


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


def _covariates(people: _People, formula: str | None) -> tuple[np.ndarray | None, tuple[str, ...], set[str]]:
    if not formula or formula.strip() == "1":
        return None, (), set()
    if "(" not in formula:
        formula = formula.replace(",", "+")
    present, columns = people.rows >= 0, {}
    for name in people.variables:
        if column_key(name) in column_key(formula):
            text = levels(people.text(name)[present].tolist())
            columns[name] = people.numbers(name)[present] if people.is_numeric(name) else text
        else:
            columns[name] = np.full(present.sum(), np.nan)  # Only so that a message can list it.
    design = design_matrix(formula, pd.DataFrame(columns), source=people.table.path.name)
    matrix = np.full((present.size, len(design.columns) - 1), np.nan)
    matrix[np.flatnonzero(present)[design.used]] = design.matrix[:, 1:]
    return matrix.reshape(len(present), 2, -1), design.columns[1:], set(design.frame.columns)


def _default_traits(people: _People, covariates: set[str]) -> list[str]:
    numeric = [name for name in people.candidates if name not in covariates and people.is_numeric(name)]
    names = [name for name in numeric if column_key(name) not in _NOT_TRAITS]
    if not names:
        raise InputError(f"{people.table.path}: it has no numeric trait and no path column. Add one, or give --traits.")
    if unused := [name for name in people.variables if column_key(name) in ("age", "sex") and name not in covariates]:
        note(f"{people.table.path.name}: {listed(unused)} went unused. Adjust for it with --covariates.")
    return names


def _network_values(people: _People) -> tuple[np.ndarray, Networks, list[Path]]:
    cells = people.text(people.find("path"))
    scanned = ~np.vectorize(is_missing)(cells)
    note_dropped(people.table.path.name, "twins without a path", int(((people.rows >= 0) & ~scanned).sum()))
    if not scanned.any():
        raise InputError(f"{people.table.path}: its path column is empty. Give each twin's square table.")
    paths = [people.table.path_of(cell, row) for row, cell in zip(people.rows[scanned], cells[scanned], strict=True)]
    networks = read_networks(paths)
    values = np.full((*cells.shape, networks.weights.shape[1]), np.nan)
    values[scanned] = networks.weights
    return values, networks, paths
