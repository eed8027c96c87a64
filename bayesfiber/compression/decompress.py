"""The ``decompress`` command."""

from pathlib import Path

from bayesfiber.compression.codec import stream_compressed
from bayesfiber.compression.options import DecompressOptions
from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import collect_notes, note
from bayesfiber.core.progress import stage
from bayesfiber.io.output.atomic import atomic_file
from bayesfiber.io.sources import TRACTOGRAM_SUFFIXES, check_not_an_input, suffix_of
from bayesfiber.io.tractograms.files import save_tractogram
from bayesfiber.io.tractograms.streams import spool_in
from bayesfiber.running.options import command
from bayesfiber.running.outcome import Outcome


@command(DecompressOptions)
def run_decompress(options: DecompressOptions) -> Outcome:
    out = Path(options.out)
    check_not_an_input(out, options.compressed)
    if suffix_of(out) not in TRACTOGRAM_SUFFIXES:
        raise InputError(f"{out}: this suffix names no tractogram format. Use one of {', '.join(TRACTOGRAM_SUFFIXES)}.")
    with collect_notes() as ledger, atomic_file(out, options.force) as temporary, spool_in(temporary.parent) as spool:
        with stage("Decompressing"):
            for chunk in stream_compressed(options.compressed, jobs=options.jobs):
                spool.add(chunk)
        tracts = next(spool.views())
        if absent := tracts.source_count - len(tracts):
            note(f"{absent:,} faulty streamlines of the original were not stored, so later ones move up in {out.name}.")
        with stage("Writing"):
            save_tractogram(tracts, temporary)
    return Outcome(
        out, f"{len(tracts):,} streamlines, with {len(tracts.points):,} points.", notes=tuple(ledger.lines())
    )
