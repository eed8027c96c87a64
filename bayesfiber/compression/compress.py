"""The ``compress`` command."""

from pathlib import Path

from bayesfiber.compression.codec import compress_tractogram, load_basis
from bayesfiber.compression.options import CompressOptions
from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import collect_notes
from bayesfiber.io.images.parcellations import load_parcellation
from bayesfiber.io.sources import TRACTOGRAM_SUFFIXES, check_not_an_input, suffix_of
from bayesfiber.io.tractograms.streams import TractSource
from bayesfiber.running.options import command
from bayesfiber.running.outcome import Outcome


@command(CompressOptions)
def run_compress(options: CompressOptions) -> Outcome:
    out = Path(options.out)
    check_not_an_input(out, *options.inputs())
    if suffix_of(out) in TRACTOGRAM_SUFFIXES:
        raise InputError(f"{out}: other programs would mistake it for a tractogram. End the name in .bfz.")
    with collect_notes() as ledger:
        result = compress_tractogram(
            TractSource(options.tracts, options.reference, options.vtk_space),
            out,
            options.error_mm,
            parcellation=load_parcellation(options.parcellation, options.names) if options.parcellation else None,
            basis=load_basis(options.basis) if options.basis else None,
            jobs=options.jobs,
            force=options.force,
        )
    answer = (
        f"{result.streamlines:,} streamlines take {result.file_bytes:,} bytes, within {options.error_mm:g} mm: "
        f"{result.saved:.2%} saved against float32 points. The basis has {result.templates:,} templates "
        f"({result.basis_bytes:,} bytes); {result.by_corners:,} jagged streamlines are stored by their corners."
    )
    return Outcome(out, answer, notes=tuple(ledger.lines()))
