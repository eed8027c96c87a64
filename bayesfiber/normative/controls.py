"""The healthy people of a norm, in its standard units."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note_dropped
from bayesfiber.normative.covariates import Covariates
from bayesfiber.studies.design import design_matrix
from bayesfiber.studies.formula import split_formula
from bayesfiber.studies.relatives import FAMILY, with_families
from bayesfiber.studies.tract_profiles import TractProfiles
from bayesfiber.studies.tract_study import turned_alike

FEWEST_CONTROLS = 20
_LEAST_FREEDOM = 12
_FOLDS = 20


@dataclass(frozen=True, eq=False)
class Controls:
    """``values`` (scans, nodes) is in units of ``nodes``' columns ``centre`` and ``scale``."""

    values: np.ndarray
    scans: pd.DataFrame
    nodes: pd.DataFrame
    covariates: Covariates
    columns: tuple[str, ...]

    @property
    def first(self) -> np.ndarray:
        """Each person's first scan, which alone enters the norm: a second tells little of how people differ."""
        return ~self.scans["subjectID"].duplicated().to_numpy()

    @property
    def folds(self) -> np.ndarray:
        """Each scan's fold. Families stay whole, and people who are alike are dealt into different folds."""
        unit = self.scans[FAMILY if FAMILY in self.scans else "subjectID"]
        order = np.lexsort(self.covariates.rows(self.scans)[1].T)
        return pd.Index(unit.iloc[order].unique()).get_indexer(pd.Index(unit)) % _FOLDS


def prepare_controls(profiles: TractProfiles, formula: str) -> Controls:
    """Apply a formula such as ``fa ~ age + sex``, noting the scans and nodes that it cannot use."""
    scalars, terms = split_formula(formula)
    values, nodes = profiles.side_by_side(scalars)
    measured = np.isfinite(values).any(axis=1)
    note_dropped(profiles.name, f"controls' scans without any {' or '.join(scalars)}", int((~measured).sum()))
    _check_enough(profiles.scans[measured], profiles.name)
    scans, terms = with_families(profiles.scans[measured], terms, None, profiles.covariates_name)
    design = design_matrix(terms or "1", scans.set_index("subjectID", drop=False), source=profiles.covariates_name)
    values, scans = values[measured][design.used], scans[design.used].reset_index(drop=True)
    _check_enough(scans, profiles.name)
    if not profiles.keep_directions:
        values = turned_alike(values, nodes, scans, {}, profiles.name)
    first = ~scans["subjectID"].duplicated().to_numpy()
    note_dropped(profiles.name, "controls' later scans, from the norm alone", int((~first).sum()))
    table = pd.DataFrame(values[first])
    usable = ((table.count() >= len(design.columns) + _LEAST_FREEDOM) & (table.min() < table.max())).to_numpy()
    if not usable.any():
        raise InputError(
            f"{profiles.name}: at no node do {len(design.columns) + _LEAST_FREEDOM} controls have values that differ, "
            "as this formula needs. Use fewer terms, or more controls."
        )
    note_dropped(profiles.name, "nodes that too few controls have, or constant ones", int((~usable).sum()))
    nodes = nodes.assign(centre=table.mean(), scale=table.std())[usable].reset_index(drop=True)
    values = (values[:, usable] - nodes["centre"].to_numpy()) / nodes["scale"].to_numpy()
    return Controls(values, scans, nodes, Covariates.of(design), design.columns)


def _check_enough(scans: pd.DataFrame, name: str) -> None:
    if (count := scans["subjectID"].nunique()) < FEWEST_CONTROLS:
        raise InputError(
            f"{name}: only {count} controls can be used, too few to say how healthy people vary. Give at least "
            f"{FEWEST_CONTROLS}, or score against a stored norm with --norm."
        )
