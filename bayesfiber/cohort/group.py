"""The tables that ``compare``, ``test``, ``reliability`` and ``heritability`` read. Long ones grow a scan at a time."""

import json
import os
import shutil
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesfiber.along_tract.profiling.bundle_sets import GEOMETRY
from bayesfiber.cohort.plan import Plan
from bayesfiber.cohort.scan_task import Progress
from bayesfiber.cohort.scans import CohortScan
from bayesfiber.cohort.steps import tracts_of
from bayesfiber.core.notes import note, note_dropped
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.core.wording import listed
from bayesfiber.io.output.earlier import SUMMARY
from bayesfiber.io.output.file_names import safe_file_names
from bayesfiber.io.tables.cells import column_key
from bayesfiber.io.tables.files import read_table, write_table, write_table_parts
from bayesfiber.io.tractograms.files import save_tractogram

_OUR_COLUMNS = {"scan", "subject", "subjectid", "session", "sessionid", "path", "participantid", "count", "connection"}
_EMPTY = "empty.tck"


def step_summary(out: Path, scan: CohortScan, step: str) -> dict[str, Any]:
    """The ``summary.json`` of a finished step."""
    return json.loads((out / scan.folder / step / SUMMARY).read_text(encoding="utf-8"))


def write_group_tables(
    scans: Sequence[CohortScan], progress: Sequence[Progress], plan: Plan, out: Path, fresh: Path
) -> dict[str, str]:
    """Write into ``fresh`` what will lie in ``out``. Gives each main table's name, with the command that reads it."""
    group, uses = fresh / "group", {}
    group.mkdir()
    done = {
        step: [scan for scan, one in zip(scans, progress, strict=True) if one.finished(step)] for step in plan.steps
    }
    _write_participants(scans, fresh / "participants.tsv")
    if tracked := done.get("track", [scan for scan in scans if "tracts" in scan.files]):
        paths = [_from_group(tracts_of(plan, scan, out), out) for scan in tracked]
        write_table(_described(tracked).assign(path=paths), group / "scans.csv")
        uses["scans.csv"] = "compare group/scans.csv"
    if networks := done.get("connectome"):
        uses |= _write_networks(networks, out, group)
        if plan.steps["connectome"].get("write_connections"):
            write_table_parts(_connection_rows(networks, out), group / "connections.csv")
            uses["connections.csv"] = "compare group/connections.csv"
    if segmented := done.get("segment"):
        write_table_parts(_bundle_rows(segmented, out), group / "bundles.csv")
        uses["bundles.csv"] = "compare group/bundles.csv"
    if uses.keys() & {"connections.csv", "bundles.csv"}:
        save_tractogram(Tractogram.from_streamlines([]), group / _EMPTY)
    if profiled := done.get("profile"):
        _write_profiles(profiled, out, group)
        uses["nodes.csv"] = 'test group/nodes.csv --subjects group/subjects.csv --formula "fa ~ group"'
    return uses


def _from_group(path: Path, out: Path) -> str:
    # ".." leads to a folder's real parent, so links on the way to the derivative must not count.
    real = path.parent.resolve() / path.name
    return Path(
        "..", path.relative_to(out) if path.is_relative_to(out) else os.path.relpath(real, out.resolve())
    ).as_posix()


def _described(scans: Sequence[CohortScan]) -> pd.DataFrame:
    ids = pd.DataFrame({"scan": [scan.id for scan in scans], "subject": [scan.subject for scan in scans]})
    return ids.join(_covariates(scans))


def _covariates(scans: Iterable[CohortScan]) -> pd.DataFrame:
    frame = pd.DataFrame([scan.covariates for scan in scans])
    return frame[[name for name in frame if column_key(name) not in _OUR_COLUMNS]]


def _write_participants(scans: Sequence[CohortScan], path: Path) -> None:
    frame = _covariates(scans).fillna("")
    people = frame.groupby(pd.Series([scan.labels[0] for scan in scans], name="participant_id"), sort=False)
    steady = [name for name in frame if people[name].nunique().max() == 1]
    write_table(people.first()[steady].replace("", "n/a").reset_index(), path)


def _write_networks(scans: Sequence[CohortScan], out: Path, group: Path) -> dict[str, str]:
    held: dict[str, list[int]] = {}
    for at, scan in enumerate(scans):
        for name in step_summary(out, scan, "connectome")["outputs"]:
            if name.endswith(".csv") and "/" not in name and name != "connections.csv":
                held.setdefault(name, []).append(at)
    table = _described(scans)
    folders = pd.Series([_from_group(out / scan.folder / "connectome", out) for scan in scans])
    twins = "zygosity" in map(column_key, table.columns)
    for name, rows in held.items():
        own = table.assign(path=folders + f"/{name}").iloc[rows]
        write_table(own, group / f"networks_{name}")
        if twins:
            write_table(own.drop_duplicates("subject"), group / f"twins_{name}")
    main = "count.csv" if "count.csv" in held else next(iter(held))
    uses = {f"networks_{main}": f"reliability group/networks_{main}"}
    if not twins:
        return uses
    note_dropped("twins tables", "scans after a subject's first", int(table["subject"].duplicated().sum()))
    return uses | {f"twins_{main}": f"heritability group/twins_{main}"}


def _connection_rows(scans: Sequence[CohortScan], out: Path) -> Iterator[pd.DataFrame]:
    """Every connection for every scan: where a scan lacks one it stays in, with a count of 0."""
    folders = [out / scan.folder / "connectome" for scan in scans]
    names = list({name: None for folder in folders for name in _connections_in(folder)})
    for ids, folder in zip(_described(scans).to_dict("records"), folders, strict=True):
        own = _connections_in(folder)
        paths, counts = [_EMPTY] * len(names), [0] * len(names)
        for at, name in enumerate(names):
            if name in own:
                paths[at], counts[at] = f"{_from_group(folder, out)}/{own[name][0]}", own[name][1]
        yield pd.DataFrame(ids | {"connection": names, "count": counts, "path": paths})


def _connections_in(folder: Path) -> dict[str, tuple[str, int]]:
    if not (folder / "connections").is_dir():
        return {}
    table = read_table(folder / "connections.csv", required=["connection", "path", "count"])
    files = zip(table.text("path"), table.integers("count").tolist(), strict=True)
    return dict(zip(table.text("connection"), files, strict=True))


def _bundle_rows(scans: Sequence[CohortScan], out: Path) -> Iterator[pd.DataFrame]:
    """Every bundle of the atlas for every scan: one that was not found stays in, as an empty file."""
    for ids, scan in zip(_described(scans).to_dict("records"), scans, strict=True):
        folder = out / scan.folder / "segment"
        # The last row counts the streamlines that fit no bundle.
        names = read_table(folder / "bundles.csv").text("bundle")[:-1]
        files = {file.stem: file for file in (folder / "bundles").iterdir()}
        paths = [_from_group(files[stem], out) if stem in files else _EMPTY for stem in safe_file_names(names)]
        yield pd.DataFrame(ids | {"connection": names, "path": paths})


def _write_profiles(scans: Sequence[CohortScan], out: Path, group: Path) -> None:
    scalars: dict[str, None] = {}
    tracts: set[str] = set()
    most, model, lone = 0, scans[0], True
    for scan in scans:
        summary = step_summary(out, scan, "profile")
        scalars |= dict.fromkeys(summary["settings"]["scalars"])
        tracts |= {row["tractID"] for row in summary["bundles"]}
        lone &= len(summary["bundles"]) == 1
        if len(summary["headings"]) > most:
            most, model = len(summary["headings"]), scan
    # A lone bundle is named after its file, which is often named after its subject.
    shared_name = ""
    if lone and len(tracts) > 1:
        shared_name = step_summary(out, model, "profile")["bundles"][0]["tractID"]
        note(
            f"Each scan has one bundle, under names such as {listed(sorted(tracts), 3)}. All are called {shared_name}."
        )
    visits = any(scan.visit for scan in scans)
    columns = ["subjectID", *["sessionID"] * visits, "tractID", "nodeID", *scalars]
    parts = _node_rows(scans, model, out, shared_name)
    write_table_parts((part.reindex(columns=columns) for part in parts), group / "nodes.csv")
    if most:
        shutil.copyfile(out / model.folder / "profile" / GEOMETRY, group / GEOMETRY)
    ids = pd.DataFrame({"subjectID": [scan.subject for scan in scans], "sessionID": [scan.visit for scan in scans]})
    write_table(ids[columns[: 1 + visits]].join(_covariates(scans)), group / "subjects.csv")


def _node_rows(scans: Sequence[CohortScan], model: CohortScan, out: Path, shared_name: str) -> Iterator[pd.DataFrame]:
    """Each scan's profiles, with those that head against the model's turned round."""
    headings, turned = step_summary(out, model, "profile")["headings"], 0
    for scan in scans:
        table = read_table(out / scan.folder / "profile" / "nodes.csv")
        rows = pd.DataFrame({name: table.text(name) for name in table.columns}).astype({"nodeID": int})
        for tract, heading in step_summary(out, scan, "profile")["headings"].items():
            if np.dot(heading, headings.setdefault(shared_name or tract, heading)) < 0:
                own = rows["tractID"] == tract
                rows.loc[own, "nodeID"] = rows.loc[own, "nodeID"].to_numpy()[::-1]
                turned += 1
        yield rows.assign(tractID=shared_name or rows["tractID"]).sort_values(["tractID", "nodeID"])
    if turned:
        note(f"{turned:,} profiles ran from the other end, and were turned round in nodes.csv.")
