"""Keep what the user has changed in the group's tables, when a run writes them again."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import collect_notes, note
from bayesfiber.core.wording import listed
from bayesfiber.io.output.earlier import SUMMARY, Earlier, sha256_of
from bayesfiber.io.output.folder import files_under, replace_files
from bayesfiber.io.tables.files import read_table, write_table

_ID_COLUMNS = ("participant_id", "subjectID", "sessionID", "scan", "connection")


@dataclass(frozen=True, eq=False)
class GroupEdits:
    """Edited tables that ``stay`` as they are, and new tables that are ``merged`` with the user's columns."""

    earlier: Earlier
    stay: list[str]
    merged: dict[str, pd.DataFrame]

    @classmethod
    def found(cls, out: Path, fresh: Path, force: bool) -> "GroupEdits":
        """Compare ``out`` with the new tables in ``fresh``, and note what will become of each edit."""
        earlier = Earlier.of(out)
        if not earlier.names:
            # Without the summary nothing shows a table to be as we wrote it, so each counts as edited.
            names = [
                *files_under(fresh),
                SUMMARY,
                "report.html",
                *(f"figures/{one.name}" for one in out.glob("figures/*.svg")),
            ]
            earlier = Earlier(out, frozenset(names), True, dict.fromkeys(names, ""))
        stay, merged = [], {}
        for name in earlier.edited():
            new = sha256_of(fresh / name) if (fresh / name).is_file() else None
            if new == sha256_of(out / name):
                continue
            if new is not None and new == earlier.checksums.get(name) and not force:
                stay.append(name)
                note(f"{name} was edited, and this run has nothing to change in it, so it stays as it is.")
                continue
            added = ""
            if new is not None and (joined := _with_added_columns(fresh / name, out / name)):
                merged[name], added = joined[0], f" The new one has your columns {listed(joined[1])}."
            note(f"{name} was edited, and is now written anew. Yours is kept as {name}.edited-NUMBER.{added}")
        return cls(earlier, stay, merged)

    def replace(self, fresh: Path) -> None:
        """Move the new files in. Their summary is written by now, so a merged table still counts as edited."""
        for name, table in self.merged.items():
            (fresh / name).unlink()
            write_table(table, fresh / name)
        replace_files(fresh, self.earlier.folder, self.stay, self.earlier)


def _with_added_columns(new: Path, edited: Path) -> tuple[pd.DataFrame, list[str]] | None:
    """The new table with the columns that only the edited one has, and their names; None if rows cannot be matched."""
    if new.name in ("nodes.csv", "geometry.csv"):
        return None
    try:
        with collect_notes():
            ours, theirs = (
                pd.DataFrame({name: table.text(name) for name in table.columns})
                for table in map(read_table, (new, edited))
            )
    except InputError:
        return None
    ids, added = [name for name in _ID_COLUMNS if name in ours], [name for name in theirs if name not in ours]
    if not ids or not added or not set(ids) <= set(theirs) or theirs.duplicated(ids).any():
        return None
    return ours.merge(theirs[ids + added], how="left", on=ids), added
