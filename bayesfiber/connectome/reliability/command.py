"""The ``reliability`` command."""

from pathlib import Path

import numpy as np
import pandas as pd

from bayesfiber.connectome.network_tables import read_networks
from bayesfiber.connectome.options import ReliabilityOptions
from bayesfiber.connectome.reliability.agreement import connection_icc, identified, measure_reliability, outlying_scans
from bayesfiber.connectome.reliability.page import reliability_page
from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note, note_dropped
from bayesfiber.io.tables.files import read_table, write_table
from bayesfiber.running.options import command
from bayesfiber.running.outcome import Outcome
from bayesfiber.running.run import command_run

MAX_SCANS = 10_000


@command(ReliabilityOptions)
def run_reliability(options: ReliabilityOptions) -> Outcome:
    with command_run(options, options.out) as run:
        rows, paths = _read_scans(Path(options.scans))
        run.add_inputs(paths)
        networks = read_networks(paths)
        if missing := int(np.isnan(networks.weights).sum()):
            note(f"{missing:,} weights are missing; they count as no connection, 0.")
        weights = np.nan_to_num(networks.weights)
        if weights.min() < 0:
            note("Some weights are negative, so the log transform was left out.")
        rows = rows.join(outlying_scans(weights))
        used = ~(rows["outlying"].to_numpy() & options.drop_outliers)
        note_dropped(Path(options.scans).name, "outlying scans", int((~used).sum()))
        try:
            result = measure_reliability(weights[used], rows["subject"].to_numpy()[used], options.seed, options.jobs)
        except InputError as error:
            raise InputError(f"{options.scans}: {error}") from error
        found = pd.Series(identified(result.distances["L2", "raw"], result.subjects), rows.index[used], "boolean")
        rows["identified"] = found.where(np.bincount(result.subjects)[result.subjects] > 1)
        icc = connection_icc(weights[used], result.subjects)
        write_table(result.table, run.folder / "reliability.csv")
        write_table(rows, run.folder / "scans.csv")
        write_table(networks.pairs.join(icc), run.folder / "icc.csv")
        page = reliability_page(
            result, rows, networks.square(icc["icc"].to_numpy()), networks.regions, options.drop_outliers
        )
        outlying = rows["scan"][rows["outlying"]].tolist()
        return run.finish(page, {"reliability": result.table.to_dict("records"), "outlying_scans": outlying})


def _read_scans(path: Path) -> tuple[pd.DataFrame, list[Path]]:
    table = read_table(path, required=["subject", "path"], optional=["scan"])
    if not 3 <= len(table) <= MAX_SCANS:
        raise InputError(f"{path}: it lists {len(table):,} scans. Give 3 to {MAX_SCANS:,}.")
    subjects, paths = table.names("subject"), table.paths("path")
    first: dict[Path, int] = {}
    for row, file in enumerate(paths):
        if first.setdefault(file.resolve(), row) != row:
            raise InputError(f"{table.where(row)} lists {file} a second time. Give each scan its own network.")
    names = table.ids("scan") if table.has("scan") else table.text("path")
    return pd.DataFrame({"scan": names, "subject": subjects}), paths
