"""The command line: parse, call, print. Methods are imported late, so ``--help`` answers at once."""

import gc
from typing import Annotated

import typer

import bayesfiber
from bayesfiber.along_tract.options import AlongTractOptions
from bayesfiber.along_tract.profiling.options import ProfileOptions
from bayesfiber.atlas.options import AtlasBuildOptions, AtlasMatchOptions, AtlasNameOptions, SegmentOptions
from bayesfiber.cli.flags import WildcardCommand, callback_of
from bayesfiber.cli.options import DemoOptions, DiagnoseOptions
from bayesfiber.cohort.options import CohortOptions
from bayesfiber.compression.options import CompressOptions, ConvertOptions, DecompressOptions
from bayesfiber.connectome.options import ConnectomeOptions, ReliabilityOptions
from bayesfiber.curves.options import ClusterOptions, CompareOptions
from bayesfiber.normative.options import NormativeOptions
from bayesfiber.tracking.options import TrackOptions
from bayesfiber.twins.options import HeritabilityOptions

# In the order that --help lists them.
COMMANDS = (
    DemoOptions,
    TrackOptions,
    SegmentOptions,
    ProfileOptions,
    ConnectomeOptions,
    CohortOptions,
    AlongTractOptions,
    ClusterOptions,
    NormativeOptions,
    CompareOptions,
    ReliabilityOptions,
    HeritabilityOptions,
    DiagnoseOptions,
    ConvertOptions,
    CompressOptions,
    DecompressOptions,
    AtlasBuildOptions,
    AtlasNameOptions,
    AtlasMatchOptions,
)

app = typer.Typer(
    help="Bayesian analysis of brain white-matter tractography.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_atlas = typer.Typer(help="Build, name and match bundle atlases.", no_args_is_help=True, rich_markup_mode=None)
app.add_typer(_atlas, name="atlas")
for kind in COMMANDS:
    group, _, name = kind.command.rpartition(" ")
    (_atlas if group else app).command(name, cls=WildcardCommand if group else None)(callback_of(kind))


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
    # Imports make a million lasting objects, which the collector would search again and again, and once more at exit.
    gc.set_threshold(50_000)
    try:
        app(prog_name="bayesfiber")
    finally:
        gc.freeze()
