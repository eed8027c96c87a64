"""Values at matching nodes along tracts, for many scans."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesfiber.core.arguments import several
from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note_dropped
from bayesfiber.studies.conditions import rows_where
from bayesfiber.studies.formula import find_column

UNNAMED = "value"
"""The scalar of a table that does not say what it holds."""


@dataclass(frozen=True, eq=False, repr=False)
class TractProfiles:
    """Profiles and what is known of their scans.

    Attributes
    ----------
    values : mapping of scalar to (scans, nodes) float64
        NaN marks a missing value.
    scans : DataFrame
        ``subjectID``, ``sessionID`` where subjects are scanned again, and covariates.
    nodes : DataFrame
        ``tractID`` and ``nodeID``, tract after tract, each from one end to the other.
    name, source : str
        What messages call the profiles, and the table of covariates if there is one.
    keep_directions : bool
        Whether all profiles are known to run the same way, so that none is turned round or refused.
    """

    values: Mapping[str, np.ndarray]
    scans: pd.DataFrame
    nodes: pd.DataFrame
    name: str = "profiles"
    source: str = ""
    keep_directions: bool = False

    @property
    def covariates_name(self) -> str:
        """Where the covariates came from."""
        return self.source or self.name

    @property
    def tracts(self) -> list[str]:
        """The tracts' names, in order."""
        return list(self.nodes["tractID"].unique())

    def __repr__(self) -> str:
        return (
            f"<TractProfiles {self.name!r}: {len(self.scans):,} scans of {self.scans['subjectID'].nunique():,} "
            f"subjects, {len(self.tracts)} tracts, {len(self.nodes):,} nodes; {', '.join(self.values)}>"
        )

    def select(self, tracts: str | Sequence[str]) -> "TractProfiles":
        """The same scans, on these tracts only."""
        tracts = several(tracts)
        for tract in tracts:
            if tract.casefold() not in map(str.casefold, self.tracts):
                raise InputError(f"{self.name} has no tract {tract!r}. Choose among: {', '.join(self.tracts)}.")
        kept = self.nodes["tractID"].isin([find_column(tract, self.tracts) for tract in tracts]).to_numpy()
        values = {scalar: table[:, kept] for scalar, table in self.values.items()}
        return replace(self, values=values, nodes=self.nodes[kept].reset_index(drop=True))

    def where(self, conditions: str | Sequence[str]) -> "TractProfiles":
        """The scans that meet conditions such as ``site=A,B`` or ``age>=18``."""
        kept = rows_where(self.scans, several(conditions), self.covariates_name)
        note_dropped(self.name, "scans that --where excludes", int((~kept).sum()))
        return self.of_scans(kept)

    def of_scans(self, kept: np.ndarray) -> "TractProfiles":
        """The scans where ``kept`` is true."""
        if kept.all():
            return self
        values = {scalar: table[kept] for scalar, table in self.values.items()}
        return replace(self, values=values, scans=self.scans[kept].reset_index(drop=True))

    def side_by_side(self, scalars: Sequence[str]) -> tuple[np.ndarray, pd.DataFrame]:
        """The values (scans, nodes) of some scalars, and their nodes; with several, these have a ``scalar``."""
        each = {scalar: self.of_scalar(scalar) for scalar in scalars}
        if len(each) == 1:
            return each[scalars[0]].values[scalars[0]], each[scalars[0]].nodes
        if list(self.values) == [UNNAMED] and sum(len(one.nodes) for one in each.values()) > len(self.nodes):
            raise InputError(f"{self.name} holds one scalar. Put one name before ~, or give a column for each scalar.")
        nodes = pd.concat({scalar: one.nodes for scalar, one in each.items()}, names=["scalar", None])
        values = np.hstack([one.values[scalar] for scalar, one in each.items()])
        return values, nodes.reset_index("scalar").reset_index(drop=True)

    def of_scalar(self, scalar: str) -> "TractProfiles":
        """The profiles of one scalar, under the name given.

        A wide table names no scalar. There the name picks the columns that carry it, as ``cca`` picks ``cca_1`` and
        ``fa`` picks ``fa_cca_1``; if none does, it is just a label.
        """
        if list(self.values) != [UNNAMED]:
            try:
                return replace(self, values={scalar: self.values[find_column(scalar, list(self.values))]})
            except InputError as error:
                listed = ", ".join(self.values)
                raise InputError(
                    f"{self.name} has no scalar {scalar!r}. Put one of these before ~: {listed}."
                ) from error
        if scalar in self.scans:
            raise InputError(f"{self.name}: {scalar} has one value a scan. Put the profile before ~: 'fa ~ {scalar}'.")
        word = re.compile(rf"(?<![^\W_]){re.escape(scalar)}(?![^\W_])", re.IGNORECASE)
        picked = self.select([tract for tract in self.tracts if word.search(tract)] or self.tracts)
        return replace(picked, values={scalar: picked.values[UNNAMED]})

    def to_frame(self) -> pd.DataFrame:
        """AFQ's long table: a row for each scan and node."""
        ids = self.scans[[name for name in ("subjectID", "sessionID") if name in self.scans]]
        frame = ids.merge(self.nodes, how="cross")
        frame = frame.assign(**{scalar: table.ravel() for scalar, table in self.values.items()})
        return frame[["subjectID", *self.nodes, *self.values, *ids.columns[1:]]]


def tract_offsets(nodes: pd.DataFrame) -> np.ndarray:
    """Where each tract's rows start, and where the last one's end."""
    return np.append(np.flatnonzero(~profile_names(nodes).duplicated().to_numpy()), len(nodes))


def profile_names(table: pd.DataFrame) -> pd.Series:
    """Each row's tract, after its scalar where there are several."""
    return table["scalar"] + ": " + table["tractID"] if "scalar" in table and len(table) else table["tractID"]
