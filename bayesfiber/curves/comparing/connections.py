"""Compare many connections in one run, and gather them in one report."""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from scipy.stats import false_discovery_control
from threadpoolctl import threadpool_limits

from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import Ledger, collect_notes, note, note_dropped
from bayesfiber.core.wording import counted
from bayesfiber.curves.comparing.connection import (
    Compared,
    Comparison,
    compare_connection,
    write_scan_tables,
)
from bayesfiber.io.output.file_names import safe_file_names
from bayesfiber.io.tables.files import write_table
from bayesfiber.posterior.diagnosis import combined_diagnosis
from bayesfiber.posterior.sampling import Mapper
from bayesfiber.report.html import write_page
from bayesfiber.report.page import Link, Listing, Page, Section
from bayesfiber.running.outcome import Outcome
from bayesfiber.running.run import Run

TESTED = ("term", "displacement_mm", "low", "high", "p_value")
CAPTION = (
    "Each connection is fitted alone. Where subjects are given, shape, translation, both and count hold the adjusted "
    "Rand index of a fit to that evidence alone; a star marks a fit whose verdict is not ok. Where groups are given, "
    "p_adjusted controls the false discovery rate over connections."
)


@dataclass(frozen=True)
class Finished:
    """What a task sends back: no figures and no draws. ``compared`` is None if its files cannot be used."""

    compared: Compared | None
    ledger: Ledger


def compare_connections(run: Run, table: pd.DataFrame, how: Comparison, seed: int, mapper: Mapper) -> Outcome:
    """Write ``connections/NAME/`` for each connection, and the tables and report over all of them."""
    names = list(dict.fromkeys(table["connection"]))
    folders = {name: f"connections/{stem}" for name, stem in zip(names, safe_file_names(names), strict=True)}
    (run.folder / "connections").mkdir()
    tasks = [(table[table["connection"] == name], run.folder / folders[name]) for name in names]
    # Fits change and restore these settings of the whole process, and on threads they do so out of turn.
    with threadpool_limits(1), warnings.catch_warnings():
        results = mapper(partial(_task, how=how, seed=seed), tasks)
    done = {}
    for name, finished in zip(names, results, strict=True):
        for line in finished.ledger.notes:
            note(f"{name}: {line}")
        for (source, what), count in finished.ledger.dropped.items():
            note_dropped(source, what, count)
        if finished.compared:
            done[name] = finished.compared
    if not done:
        raise InputError(f"No connection could be compared. {run.ledger.notes[-1]}")
    overview = _overview(done)
    write_table(overview, run.folder / "connections.csv")
    scans = list(dict.fromkeys(table["scan"]))
    write_scan_tables(
        pd.concat([one.labels.assign(connection=name) for name, one in done.items()]),
        _mean_square([one.coclustering for one in done.values()], scans),
        _mean_square([one.distances for one in done.values()], scans),
        run.folder,
    )
    answer = f"Compared {counted(len(done), 'connection')} in {len(scans)} scans."
    if "p_adjusted" in overview:
        differing, term = (overview["p_adjusted"] <= 0.05).sum(), overview["term"].dropna().iloc[0]
        answer += f" The bundle differs with {term} in {differing}, at a false discovery rate of 5%."
        effects = [
            pd.read_csv(path).assign(connection=name)
            for name in done
            if (path := run.folder / folders[name] / "effects.csv").exists()
        ]
        write_table(pd.concat(effects), run.folder / "effects.csv")
    links = [Link(f"{folders[name]}/report.html", f"{name}: {one.page.answer}") for name, one in done.items()]
    sections = [
        Section("Connections", [Listing(_for_reading(overview), CAPTION, limit=1000)]),
        Section("Reports", links),
    ]
    first = next(iter(done.values())).page
    methods = f"Each connection has its own methods paragraph. That of {next(iter(done))} reads: {first.methods}"
    diagnoses = {name: one.page.diagnosis for name, one in done.items() if one.page.diagnosis}
    page = Page(
        "Scans compared by connection", answer, sections, methods, first.citations, combined_diagnosis(diagnoses)
    )
    return run.finish(page, {"connections": {name: one.results for name, one in done.items()}})


def _task(task: tuple[pd.DataFrame, Path], how: Comparison, seed: int) -> Finished:
    rows, folder = task
    if not folder.parent.is_dir():
        raise InputError("A worker cannot see the output folder. Workers must share our files, at the same paths.")
    with collect_notes() as ledger:
        try:
            compared = compare_connection(rows, how, folder, seed, jobs=1)
        except InputError as error:
            note(f"Left out. {error}")
            return Finished(None, ledger)
        write_page(replace(compared.page, notes=ledger.lines()), folder / "report.html")
    return Finished(replace(compared, page=replace(compared.page, sections=())), ledger)


def _overview(done: dict[str, Compared]) -> pd.DataFrame:
    rows = []
    for name, one in done.items():
        row: dict[str, Any] = {"connection": name, "clusters": one.results["clusters"]}
        row["verdict"] = one.page.diagnosis and one.page.diagnosis.verdict
        row["cluster_verdict"] = one.results["cluster_diagnostics"]["verdict"]
        for entry in one.results.get("evidence", ()):
            row |= {f"{entry['evidence']}_{key}": entry[key] for key in ("rand", "adjusted_rand", "verdict")}
        if "subjects" in one.results:
            row["nearest_is_same"] = one.results["subjects"]["nearest_is_same"]
        if "shape" in one.results.get("icc", ()):
            row["icc"] = one.results["icc"]["shape"]["icc"]
        tested = one.results.get("groups", {})
        rows.append(row | {name: tested[name] for name in TESTED if tested})
    overview = pd.DataFrame(rows)
    if "p_value" in overview:
        tested = overview["p_value"].dropna()
        overview["p_adjusted"] = pd.Series(false_discovery_control(tested), tested.index)
    return overview


def _for_reading(overview: pd.DataFrame) -> pd.DataFrame:
    shown = overview.filter(["connection", "verdict", "clusters", "cluster_verdict"])
    for name in ("shape", "translation", "both", "count"):
        if f"{name}_verdict" in overview:
            scores = zip(overview[f"{name}_adjusted_rand"], overview[f"{name}_verdict"], strict=True)
            shown[name] = [f"{score:.2f}{'' if verdict == 'ok' else '*'}" for score, verdict in scores]
    return shown.join(overview.filter(["nearest_is_same", "icc", *TESTED[1:], "p_adjusted"]).round(3))


def _mean_square(tables: list[pd.DataFrame], scans: list[str]) -> pd.DataFrame:
    return pd.concat(tables).groupby(level=0).mean().reindex(index=scans, columns=scans)
