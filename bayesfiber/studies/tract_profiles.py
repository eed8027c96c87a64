"""Values at matching nodes along tracts, for many scans."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesfiber.core.arguments import several
from bayesfiber.core.errors import InputError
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
    """

    values: Mapping[str, np.ndarray]
    scans: pd.DataFrame
    nodes: pd.DataFrame
    name: str = "profiles"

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
    return np.append(np.flatnonzero(~nodes["tractID"].duplicated().to_numpy()), len(nodes))
