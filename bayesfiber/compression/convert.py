"""The ``convert`` command."""

from dataclasses import replace
from pathlib import Path

from bayesfiber.compression.options import ConvertOptions
from bayesfiber.core.notes import collect_notes
from bayesfiber.io.images.files import load_grid
from bayesfiber.io.tractograms.export import export_stream
from bayesfiber.io.tractograms.files import stream_tractogram
from bayesfiber.running.options import command
from bayesfiber.running.outcome import Outcome


@command(ConvertOptions)
def run_convert(options: ConvertOptions) -> Outcome:
    source = Path(options.tracts)
    inputs = [*options.inputs(), *(source.iterdir() if source.is_dir() else ())]
    with collect_notes() as ledger:
        grid = load_grid(options.reference) if options.reference else None
        chunks = stream_tractogram(source, reference=grid, vtk_space=options.vtk_space)
        placed = (replace(chunk, grid=grid or chunk.grid) for chunk in chunks)
        answer = export_stream(placed, Path(options.out), options.force, inputs)
    return Outcome(Path(options.out), answer, notes=tuple(ledger.lines()))
