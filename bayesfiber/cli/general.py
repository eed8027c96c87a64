"""Commands that serve every model."""

from pathlib import Path
from typing import Annotated

import typer

from bayesfiber.cli import options
from bayesfiber.cli.execute import execute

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
    from bayesfiber.workflows.demo import run_demo

    execute(lambda: run_demo(out, seed=seed, jobs=jobs, force=force), quiet, strict)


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
