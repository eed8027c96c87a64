"""Commands for the curve models."""

from pathlib import Path
from typing import Annotated, Literal

import typer
from typer import Option

from bayesfiber.cli import options
from bayesfiber.cli.forward import forward
from bayesfiber.core.errors import InputError

app = typer.Typer()

Components = Annotated[str, Option(help="Which of shape, translation and rotation count, between commas.")]
Coefficients = Annotated[str, Option(metavar="T", help="Shape coefficients to keep, or auto.")]
Space = Annotated[Path | None, Option(help="A stored space.nc to apply, in place of learning one.")]
Aligner = Annotated[str, Option(help="fast, or fdasrsf for the reference aligner.")]
MaxComponents = Annotated[int | None, Option(min=2, help="Most Gaussians in a mixture.")]
Temperatures = Annotated[int, Option(min=1, help="More than 1 runs parallel tempering, for chains that disagree.")]


@app.command()
def cluster(
    tracts: options.Tracts,
    out: options.Out = Path("out/cluster"),
    components: Components = "shape,translation,rotation",
    coefficients: Coefficients = "3",
    fusion: Annotated[float, Option(min=0, help="How firmly Gaussians must touch; larger gives more bundles.")] = 0.05,
    max_fibers: Annotated[int, Option(min=0, help="Most distinct fibers to sample on; 0 for all.")] = 800,
    max_components: MaxComponents = None,
    space: Space = None,
    aligner: Aligner = "fast",
    reference: options.Reference = None,
    vtk_space: options.VtkSpace = None,
    chains: options.Chains = 4,
    draws: options.Draws = None,
    budget: options.Budget = None,
    temperatures: Temperatures = 1,
    sampler: options.Sampler = "fast",
    seed: options.Seed = 0,
    jobs: options.Jobs = None,
    force: options.Force = False,
    strict: options.Strict = False,
    quiet: options.Quiet = False,
) -> None:
    """Cluster streamlines into bundles, with a probability for each."""

    forward("run_cluster", locals(), coefficients=_coefficients)


@app.command()
def compare(
    scans: Annotated[Path, typer.Argument(help="Table: scan, path, and optionally subject, group, connection, count.")],
    out: options.Out = Path("out/compare"),
    components: Components = "shape,translation",
    counts: Annotated[bool, Option("--counts", help="Also model each scan's number of streamlines.")] = False,
    shared_atoms: Annotated[bool, Option("--shared-atoms", help="Find sub-bundles common to all scans.")] = False,
    register: Annotated[str, Option(help="none, centre or rigid, for scans that are not in one space.")] = "none",
    trait: Annotated[str | None, Option(help="A numeric column whose two extremes are the groups.")] = None,
    extremes: Annotated[
        int | None, Option(min=2, help="Subjects at each end of the trait; a third by default.")
    ] = None,
    by_evidence: Annotated[
        bool,
        Option(
            "--by-evidence",
            help="Also score shape, translation, both and count against the subjects, as a connection column does.",
        ),
    ] = False,
    coefficients: Coefficients = "3",
    max_fibers: Annotated[int, Option(min=0, help="Most distinct fibers to use of each scan; 0 for all.")] = 200,
    max_sampled: Annotated[
        int, Option(min=0, help="Most fibers of all scans to sample on; the rest are predicted. 0 for all.")
    ] = 4000,
    max_clusters: Annotated[int | None, Option(min=2, help="Most clusters of scans.")] = None,
    max_components: MaxComponents = None,
    space: Space = None,
    aligner: Aligner = "fast",
    reference: options.Reference = None,
    vtk_space: options.VtkSpace = None,
    chains: options.Chains = 4,
    draws: options.Draws = None,
    budget: options.Budget = None,
    temperatures: Temperatures = 1,
    sampler: options.Sampler = "fast",
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler to run on.")] = None,
    seed: options.Seed = 0,
    jobs: options.Jobs = None,
    force: options.Force = False,
    strict: options.Strict = False,
    quiet: options.Quiet = False,
) -> None:
    """Find which scans are alike, and whether groups differ."""

    forward("run_compare", locals(), coefficients=_coefficients)


def _coefficients(text: str) -> int | Literal["auto"]:
    if text == "auto":
        return "auto"
    if not text.isdecimal():
        raise InputError(f"--coefficients is {text!r}. Give a whole number, or auto.")
    return int(text)
