"""Commands that serve every model."""

from pathlib import Path
from typing import Annotated

import typer

from bayesfiber.cli import options
from bayesfiber.cli.forward import forward

app = typer.Typer()


@app.command()
def demo(
    out: options.Out = Path("out/demo"),
    seed: options.Seed = 0,
    jobs: options.Jobs = None,
    force: options.Force = False,
    strict: options.Strict = False,
    quiet: options.Quiet = False,
) -> None:
    """Run the three models offline, on sample and simulated data."""
    forward("run_demo", locals())


@app.command()
def diagnose(
    posterior: Annotated[Path, typer.Argument(help="A saved posterior.nc.")],
    out: options.Out = Path("out/diagnose"),
    force: options.Force = False,
    strict: options.Strict = False,
    quiet: options.Quiet = False,
) -> None:
    """Judge a saved posterior and write its report."""
    forward("run_diagnose", locals())
