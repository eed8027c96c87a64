"""The ``connectome`` command."""

import re
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pandas as pd

from bayesfiber.connectome.connectome import Connectome
from bayesfiber.connectome.extraction import SETTINGS
from bayesfiber.connectome.network import extract_network, prepared
from bayesfiber.connectome.network_tables import connection_name
from bayesfiber.connectome.options import ConnectomeOptions
from bayesfiber.connectome.page import connectome_page
from bayesfiber.connectome.quickbundles import by_connection
from bayesfiber.connectome.weights import choose_weights
from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note
from bayesfiber.core.progress import stage
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.io.images.files import load_scalar
from bayesfiber.io.images.parcellations import load_parcellation
from bayesfiber.io.output.file_names import safe_file_names
from bayesfiber.io.sources import stem_of
from bayesfiber.io.tables.files import write_table
from bayesfiber.io.tables.matrices import write_square
from bayesfiber.io.tractograms.files import save_tractogram
from bayesfiber.io.tractograms.streams import Spool, TractSource, spool_in
from bayesfiber.io.tractograms.weights import read_streamline_weights
from bayesfiber.running.options import command
from bayesfiber.running.outcome import Outcome
from bayesfiber.running.run import command_run


@command(ConnectomeOptions)
def run_connectome(options: ConnectomeOptions) -> Outcome:
    scalars, source = options.scalars or {}, TractSource(options.tracts, options.reference, options.vtk_space)
    _check_scalar_names(list(scalars))
    weights_file = (
        Path(options.streamline_weights)
        if options.streamline_weights and Path(options.streamline_weights).exists()
        else None
    )
    with command_run(options, options.out) as run:
        run.add_inputs([weights_file])
        run.settings["weights"] = choose_weights(options.weights, scalars)
        regions = load_parcellation(options.parcellation, options.names, all_labels=options.all_labels)
        regions, steps = prepared(source, regions, **options.values(*SETTINGS))
        run.settings |= asdict(steps)
        held = str(options.streamline_weights) if options.streamline_weights else None
        with spool_in(run.folder) as spool:
            connections = [np.zeros(0, np.int32)]

            def keep(chunk: Tractogram, pairs: np.ndarray) -> None:
                spool.add(replace(chunk, groups={}))
                connections.append((pairs @ [len(regions.ids), 1]).astype(np.int32))

            network = extract_network(
                source,
                regions,
                steps,
                {name: load_scalar(path, keep_zeros=options.keep_zeros) for name, path in scalars.items()},
                options.weights,
                read_streamline_weights(weights_file) if weights_file else held,
                keep=keep if options.write_connections else None,
                jobs=options.jobs,
            )
            if options.write_connections:
                table = _write_connections(
                    spool, np.concatenate(connections), network.regions, run.folder, options.format
                )
                table.insert(0, "scan", options.scan or stem_of(Path(options.tracts)))
                if options.subject is not None:
                    table.insert(1, "subject", options.subject)
                write_table(table, run.folder / "connections.csv")
        for name, matrix in network.matrices.items():
            write_square(matrix, network.regions, run.folder / f"{name}.csv")
        write_table(pd.DataFrame({"id": regions.ids, "name": regions.names}), run.folder / "regions.tsv")
        _note_heavy_losses(network)
        streamlines = {"read": network.read, "kept": network.kept, "lost": network.lost}
        return run.finish(connectome_page(network), {"streamlines": streamlines, "connections": network.connections})


def _check_scalar_names(names: list[str]) -> None:
    for name in names:
        if not re.fullmatch(r"\w[\w+-]{0,60}", name):
            raise InputError(f"--scalar: the name {name!r} cannot be part of a file's. Use letters, digits, _ and -.")
    if len({name.casefold() for name in names}) < len(names):
        raise InputError("--scalar: two names differ only in case, and their files could clash. Rename one.")


def _write_connections(
    spool: Spool, connections: np.ndarray, regions: Sequence[str], folder: Path, format: str | None
) -> pd.DataFrame:
    groups, rows = by_connection(connections), []
    names = [connection_name(*(regions[at] for at in divmod(connection, len(regions)))) for connection, _ in groups]
    with stage(f"Writing {len(groups):,} connections", len(groups)) as advance:
        for (_, members), name, stem, view in zip(groups, names, safe_file_names(names), spool.views(), strict=False):
            path = f"connections/{stem}.{format or ('trx' if view.per_point or view.per_streamline else 'tck')}"
            save_tractogram(view.select(members), folder / path)
            rows.append((path, name, len(members)))
            advance(1)
    return pd.DataFrame(rows, columns=["path", "connection", "count"])


def _note_heavy_losses(network: Connectome) -> None:
    if sum(count for reason, count in network.lost.items() if reason.startswith("outlying")) > network.kept:
        note(
            "Over half of the assigned streamlines were outliers: the tractogram is too sparse for that step. "
            "Track more streamlines, or leave out --min-cluster."
        )
    elif not network.kept:
        note("The network is empty. Check the table of losses in the report.")
