"""The ``decompress`` command."""

from pathlib import Path

from bayesfiber.compression.codec import stream_compressed
from bayesfiber.compression.options import DecompressOptions
from bayesfiber.core.notes import collect_notes
from bayesfiber.io.tractograms.export import export_stream
from bayesfiber.running.options import command
from bayesfiber.running.outcome import Outcome


@command(DecompressOptions)
def run_decompress(options: DecompressOptions) -> Outcome:
    with collect_notes() as ledger:
        chunks = stream_compressed(options.compressed, jobs=options.jobs)
        answer = export_stream(chunks, Path(options.out), options.force, options.inputs())
    return Outcome(Path(options.out), answer, notes=tuple(ledger.lines()))
