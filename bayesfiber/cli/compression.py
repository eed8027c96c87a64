"""Commands for compressed tractograms."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from bayesfiber.cli import options
from bayesfiber.cli.forward import forward

app = typer.Typer()


@app.command()
def compress(
    tracts: options.Tracts,
    error_mm: Annotated[float, Option("--error", help="The farthest that a streamline may move, in mm.")],
    out: Annotated[Path, Option("--out", "-o", help="The file to write, such as tracts.bfz.")],
    parcellation: Annotated[Path | None, Option(help="Use a template for each connection, not each cluster.")] = None,
    names: options.Names = None,
    basis: Annotated[Path | None, Option(help="An earlier compressed file, whose basis is reused.")] = None,
    reference: options.Reference = None,
    vtk_space: options.VtkSpace = None,
    jobs: options.Jobs = None,
    force: options.Force = False,
    quiet: options.Quiet = False,
) -> None:
    """Compress streamlines to within a stated error."""
    forward("run_compress", locals())


@app.command()
def decompress(
    compressed: Annotated[Path, Argument(metavar="FILE", help="A file that compress wrote.")],
    out: Annotated[Path, Option("--out", "-o", help="The tractogram to write; its suffix sets the format.")],
    jobs: options.Jobs = None,
    force: options.Force = False,
    quiet: options.Quiet = False,
) -> None:
    """Bring back the streamlines of a compressed file."""
    forward("run_decompress", locals())
