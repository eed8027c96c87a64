"""Tell scans apart by their ids, and join them to a table of covariates."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from bayesfiber.core.errors import InputError
from bayesfiber.core.wording import listed
from bayesfiber.io.tables.cells import column_key
from bayesfiber.io.tables.files import Table
from bayesfiber.studies.formula import find_column
from bayesfiber.studies.ids import SESSION_COLUMNS, SUBJECT_COLUMNS, match_ids

SCAN = ["subjectID", "sessionID"]


@dataclass(frozen=True)
class IdColumns:
    """The user's names for the columns that identify a scan; None takes the usual ones.

    Where every scan has an id of its own, ``person`` is the covariate that says whose it is.
    """

    subject: str | None = None
    session: str | None = None
    person: str | None = None

    def subject_in(self, table: Table) -> str | None:
        """The table's column of subjects, if it has one."""
        return first_column(table, (self.subject or "", *SUBJECT_COLUMNS))

    def session_in(self, table: Table) -> str | None:
        """The table's column of sessions, if it has one."""
        return first_column(table, (self.session or "", *SESSION_COLUMNS))

    def check_in(self, tables: Sequence[Table]) -> None:
        """Refuse a name that none of the tables has."""
        for column in (self.subject, self.session):
            if column is not None and not any(table.has(column) for table in tables):
                raise InputError(
                    f"{tables[0].path}: it has no column {column!r}. Use one of {listed(tables[0].columns)}."
                )

    def of_rows(self, table: Table) -> pd.DataFrame:
        """``subjectID`` and ``sessionID``, which is empty where the table has no sessions."""
        subject, session = self.subject_in(table), self.session_in(table)
        if subject is None:
            raise InputError(
                f"{table.path}: none of its columns ({listed(table.columns)}) names the subject. Name it with "
                "--id-column."
            )
        return pd.DataFrame({"subjectID": table.filled(subject), "sessionID": table.text(session) if session else ""})

    def finished(self, scans: pd.DataFrame) -> pd.DataFrame:
        """The scans under their ``person``, and without a column of empty sessions."""
        if self.person is not None:
            person = scans[find_column(self.person, list(scans.columns))]
            if person.isna().any():
                raise InputError(f"{listed(scans['subjectID'][person.isna()])} have no {self.person}. Fill it in.")
            session = (scans["subjectID"] + " " + scans["sessionID"]).str.strip()
            scans = scans.assign(subjectID=person.astype(str), sessionID=session)
        return scans.drop(columns="sessionID") if (scans["sessionID"] == "").all() else scans


def first_column(table: Table, names: Sequence[str]) -> str | None:
    """The first of ``names`` that the table has, as the table spells it."""
    own = {column_key(name): name for name in reversed(table.columns)}
    return next(
        (name if name in table.columns else own[column_key(name)] for name in names if name and table.has(name)), None
    )


def with_covariates(scans: pd.DataFrame, table: Table, ids: IdColumns, name: str) -> pd.DataFrame:
    """The scans that the table describes, with its columns. They keep their index."""
    theirs, subject = ids.of_rows(table), str(ids.subject_in(table))
    by_scan = theirs["subjectID"].duplicated().any() and (theirs["sessionID"] != "").any()
    if by_scan and (scans["sessionID"] != "").any():
        keys = [
            (one["subjectID"] + " " + one["sessionID"].str.removeprefix("ses-")).tolist() for one in (scans, theirs)
        ]
    else:
        keys = [scans["subjectID"].tolist(), theirs["subjectID"].tolist()]
    distinct = list(dict.fromkeys(keys[0]))
    ours, matched = match_ids(distinct, keys[1], name, table.path.name)
    rows = pd.Series(keys[0]).map({distinct[left]: right for left, right in zip(ours, matched, strict=True)})
    scans = scans[rows.notna().to_numpy()]
    covariates = table.frame([subject]).iloc[rows.dropna().astype(int)].set_axis(scans.index)
    covariates = covariates[[own for own in covariates if own not in SCAN and own != subject]]
    for column in scans.columns.intersection(covariates.columns):
        if not scans[column].equals(covariates[column]):
            raise InputError(f"{name} and {table.path.name} differ in {column}. Rename or remove it in one of them.")
    return scans.assign(**covariates)
