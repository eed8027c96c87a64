"""Commands that serve every model."""

from pathlib import Path
from typing import Annotated

import typer

from bayesfiber.cli import options
from bayesfiber.cli.execute import execute

app = typer.Typer()


@app.command()
def diagnose(
    posterior: Annotated[Path, typer.Argument(help="A saved posterior.nc.")],
    out: options.Out = Path("out/diagnose"),
    force: options.Force = False,
    strict: options.Strict = False,
    quiet: options.Quiet = False,
) -> None:
    """Judge a saved posterior and write its report."""
    from bayesfiber.workflows.diagnose import run_diagnose

    execute(lambda: run_diagnose(posterior, out, force=force), quiet, strict)
