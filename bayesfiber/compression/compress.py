"""The ``compress`` command."""

from pathlib import Path

from bayesfiber.compression.codec import compress_tractogram, load_basis
from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import collect_notes
from bayesfiber.io.images.parcellations import load_parcellation
from bayesfiber.io.sources import TRACTOGRAM_SUFFIXES, PathLike, check_not_an_input, suffix_of
from bayesfiber.io.tractograms.streams import TractSource
from bayesfiber.running.outcome import Outcome


def run_compress(
    tracts: PathLike,
    error_mm: float,
    out: PathLike,
    *,
    parcellation: PathLike | None = None,
    names: PathLike | None = None,
    basis: PathLike | None = None,
    reference: PathLike | None = None,
    vtk_space: str | None = None,
    jobs: int | None = None,
    force: bool = False,
) -> Outcome:
    """Write one file from which each streamline comes back within ``error_mm``; ``basis`` is an earlier such file."""
    out = Path(out)
    check_not_an_input(out, tracts, parcellation, names, basis, reference)
    if suffix_of(out) in TRACTOGRAM_SUFFIXES:
        raise InputError(f"{out}: other programs would mistake it for a tractogram. End the name in .bfz.")
    with collect_notes() as ledger:
        result = compress_tractogram(
            TractSource(tracts, reference, vtk_space),
            out,
            error_mm,
            parcellation=load_parcellation(parcellation, names) if parcellation else None,
            basis=load_basis(basis) if basis else None,
            jobs=jobs,
            force=force,
        )
    answer = (
        f"{result.streamlines:,} streamlines take {result.file_bytes:,} bytes, within {error_mm:g} mm: "
        f"{result.saved:.2%} saved against float32 points. The basis has {result.templates:,} templates "
        f"({result.basis_bytes:,} bytes); {result.by_corners:,} jagged streamlines are stored by their corners."
    )
    return Outcome(out, answer, notes=tuple(ledger.lines()))
