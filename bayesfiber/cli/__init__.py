"""The command line: parse, call a workflow, print. Workflows are imported late, so ``--help`` answers at once."""

from typing import Annotated

import typer

import bayesfiber
from bayesfiber.cli import along_tract, atlas, compression, curves, general, networks, pipeline

app = typer.Typer(
    help="Bayesian analysis of brain white-matter tractography.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for commands in (general, pipeline, curves, atlas, networks, along_tract, compression):
    app.add_typer(commands.app)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"bayesfiber {bayesfiber.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    """Run the ``bayesfiber`` command."""
    app(prog_name="bayesfiber")
