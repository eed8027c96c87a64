"""Read a twin study from a table with one row a person, or one row a pair."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesfiber.connectome.network_tables import Networks, read_networks
from bayesfiber.core.arguments import PathLike, between_commas, several
from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note, note_dropped
from bayesfiber.io.tables.cells import column_key
from bayesfiber.io.tables.files import Table, levels, read_table
from bayesfiber.io.tables.numbers import is_missing
from bayesfiber.networks.tables import zero_means_unconnected
from bayesfiber.studies.conditions import rows_where
from bayesfiber.studies.design import design_matrix
from bayesfiber.studies.relatives import FAMILY_KEYS
from bayesfiber.twins.people import People, find_people, zygosities
from bayesfiber.twins.traits import Twins

_NOT_TRAITS = {*FAMILY_KEYS, "zygosity", "zyg", "path", "twin", "twinid", "order", "cohort", "id", "iid", "subject"}
_NOT_TRAITS |= {
    "subjectid",
    "participant",
    "participantid",
    "person",
    "personid",
    "scan",
    "session",
    "motherid",
    "fatherid",
}
_AGE = re.compile(r"(scan|mri|interview)?age(at)?(scan|mri|visit)?(in)?(y|yrs?|years?|months?|mo|weeks|days)?")
_SEX = re.compile(r"(biological|is)?(sex|gender|male|female)(atbirth|mf)?")
_SEX_IN_ZYGOSITY = re.compile(r"[md]z[\W_]*(?:(f|m)\1?|os|fm|mf)|dos")


@dataclass(frozen=True, eq=False)
class TwinStudy:
    """The twins, and where their traits are connections, the networks and the files that they came from."""

    twins: Twins
    networks: Networks | None = None
    paths: Sequence[Path] = ()


def load_twins(
    path: PathLike,
    *,
    traits: str | Sequence[str] | None = None,
    covariates: str | None = None,
    where: str | Sequence[str] = (),
    transform: str = "auto",
    zeros: str = "auto",
    family_column: str | None = None,
) -> Twins:
    """Read ``family``, ``zygosity``, and traits or the ``path`` of each person's network.

    Where no family is repeated, a row is a pair, and a twin's columns end in 1 or 2.

    Parameters
    ----------
    traits
        By default the networks, or else every numeric column that is no id, age, sex or covariate.
    covariates
        The right side of a formula, such as ``age + sex + site``, or ``1``. By default age and sex.
    where
        Conditions that rows must meet, such as ``zygosity=MZFF,DZFF``.
    transform : {"auto", "none", "log", "rank"}
        ``log`` is log(x + 1). ``rank`` gives normal scores, as ``auto`` does for traits with heavy tails.
    zeros : {"auto", "keep", "missing"}
        ``auto`` takes them as missing in the lengths, means and maxima that ``connectome`` writes.
    family_column
        The column that says who are twins, if it has no usual name.

    Returns
    -------
    Twins

    Examples
    --------
    >>> twins = bf.load_twins("twins.csv", traits="fa,md", where="age>=18")
    """
    return read_twins(path, traits, covariates, where, zeros, family_column).twins.transformed(transform)


def read_twins(
    path: PathLike,
    traits: str | Sequence[str] | None = None,
    covariates: str | None = None,
    where: str | Sequence[str] = (),
    zeros: str = "auto",
    family_column: str | None = None,
) -> TwinStudy:
    """As `load_twins`, with the networks and their files."""
    if zeros not in ("auto", "keep", "missing"):
        raise InputError(f"--zeros is {zeros!r}. Choose auto, keep or missing.")
    table = read_table(path, required=["zygosity"])
    zygosity = zygosities(table, _selected(table, several(where)))
    people = find_people(table, zygosity, family_column)
    matrix, terms, used = _covariates(people, covariates, between_commas(traits) if traits else [])
    networks, paths = None, list[Path]()
    if traits is None and "path" in map(column_key, people.variables):
        values, networks, paths = _network_values(people)
        names = networks.connections
    else:
        names = (
            [people.find(name) for name in between_commas(traits)]
            if traits
            else _default_traits(people, {*used, family_column or ""})
        )
        names = list(dict.fromkeys(names))
        values = np.stack([people.numbers(name) for name in names], axis=2)
    if zeros == "missing" or (zeros == "auto" and zero_means_unconnected(paths)):
        note_dropped(table.path.name, "values of 0, as missing", int((values == 0).sum()))
        values[values == 0] = np.nan
    identical, regions = zygosity[people.rows[:, 0]] == "MZ", networks.regions if networks else ()
    return TwinStudy(Twins(values, identical, tuple(names), matrix, terms, table.path.name, regions), networks, paths)


def _selected(table: Table, where: Sequence[str]) -> np.ndarray:
    kept = rows_where(table.frame() if where else pd.DataFrame(index=range(len(table))), where, str(table.path))
    note_dropped(table.path.name, "rows that --where excludes", int((~kept).sum()))
    return kept


def _age_and_sex(people: People, traits: Sequence[str]) -> tuple[str, dict[str, np.ndarray]]:
    """The default terms; and each twin's sex, where only codes such as MZFF give it."""
    present, name, derived = people.rows >= 0, people.table.path.name, {}
    wanted = [known for known in people.variables if column_key(known) not in map(column_key, traits)]
    age, sex = ([known for known in wanted if usual.fullmatch(column_key(known))][:1] for usual in (_AGE, _SEX))
    columns: dict[str, Any] = {known: levels(people.text(known)[present].tolist()) for known in age + sex}
    codes = [_SEX_IN_ZYGOSITY.fullmatch(cell.casefold()) for cell in people.text(people.find("zygosity"))[present]]
    if not sex and all(codes):
        columns["sex"] = derived["sex"] = np.array([code and code[1] and code[1].upper() for code in codes], object)
        if (unknown := pd.isna(derived["sex"])).any():
            if pd.Series(derived["sex"]).nunique() < 2:
                raise InputError(f"{name}: no column says which opposite-sex twin is male. Add sex, or use --where.")
            note(f"{name}: no column says which of {unknown.sum():,} opposite-sex twins is male. Add sex to use them.")
    terms = [known for known, values in columns.items() if pd.Series(values).nunique() > 1]
    if terms:
        note(f"{name}: traits are adjusted for {' and '.join(terms)}. Give --covariates to choose, or 1 for nothing.")
    return " + ".join(f"`{term}`" for term in terms), derived


def _covariates(
    people: People, formula: str | None, traits: Sequence[str]
) -> tuple[np.ndarray | None, tuple[str, ...], set[str]]:
    formula, derived = _age_and_sex(people, traits) if formula is None else (formula, {})
    if formula.strip().casefold() in ("", "1", "none"):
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
    design = design_matrix(formula, pd.DataFrame(columns | derived), source=people.table.path.name)
    matrix = np.full((present.size, len(design.columns) - 1), np.nan)
    matrix[np.flatnonzero(present)[design.used]] = design.matrix[:, 1:]
    return matrix.reshape(len(present), 2, -1), design.columns[1:], set(design.frame.columns)


def _default_traits(people: People, covariates: set[str]) -> list[str]:
    numeric = [
        name
        for name in people.candidates
        if column_key(name) not in map(column_key, covariates) and people.is_numeric(name)
    ]
    usual = [name for name in people.variables if _AGE.fullmatch(column_key(name)) or _SEX.fullmatch(column_key(name))]
    names = [name for name in numeric if column_key(name) not in _NOT_TRAITS and name not in usual]
    if not names:
        raise InputError(f"{people.table.path}: it has no numeric trait and no path column. Add one, or give --traits.")
    return names


def _network_values(people: People) -> tuple[np.ndarray, Networks, list[Path]]:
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
