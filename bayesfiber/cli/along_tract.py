"""Commands for along-tract statistics."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from bayesfiber.cli import options
from bayesfiber.cli.forward import forward

app = typer.Typer()


@app.command()
def profile(
    bundles: Annotated[list[Path], Argument(help="One scan's bundles: files, a folder, or a TRX with groups.")],
    scalars: Annotated[list[str], Option("--scalar", help="NAME=IMAGE, as in fa=fa.nii.gz; may be repeated.")],
    out: options.Out = Path("out/profile"),
    subject: Annotated[str | None, Option(help="The subjectID to write; by default from the path.")] = None,
    session: Annotated[str | None, Option(help="A sessionID to write, for repeated scans.")] = None,
    labels: Annotated[Path | None, Option(help="A labels.csv that splits one tractogram.")] = None,
    nodes: Annotated[int, Option(help="Nodes along each bundle.")] = 100,
    correspondence: Annotated[str, Option(help="arc for equal steps, or elastic to match bends.")] = "arc",
    weighted: Annotated[
        bool, Option("--weighted/--unweighted", help="Weight streamlines by their probabilities, if they have any.")
    ] = True,
    like: Annotated[Path | None, Option(help="Another scan's geometry.csv, whose node order is taken.")] = None,
    template_image: Annotated[
        Path | None, Option(help="The bundles are a template's; register this image of it to the first scalar.")
    ] = None,
    register: Annotated[str, Option(help="syn or affine, for --template-image.")] = "syn",
    transform: Annotated[
        Path | None,
        Option(help="The bundles are a template's; a 4x4 matrix or a field takes its RAS mm to the scan's."),
    ] = None,
    invert_transform: Annotated[bool, Option("--invert-transform", help="The matrix goes the other way.")] = False,
    keep_zeros: options.KeepZeros = False,
    reference: options.Reference = None,
    vtk_space: options.VtkSpace = None,
    jobs: options.Jobs = None,
    force: options.Force = False,
    quiet: options.Quiet = False,
) -> None:
    """Sample images at matching nodes along bundles."""
    forward("run_profile", locals(), scalars=options.named_images)


@app.command("test")
def along_tract_test(
    nodes: Annotated[list[Path], Argument(help="Profiles: AFQ's nodes.csv, wide tables, TractSeg files or a folder.")],
    formula: Annotated[str, Option(help='Such as "fa ~ class + age", or "fa ~ bs(age, df=3)" for a curve.')],
    subjects: Annotated[Path | None, Option(help="Table of covariates, unless the profiles' table has them.")] = None,
    out: options.Out = Path("out/test"),
    method: Annotated[str, Option(help="tfce for a permutation test, or bayes.")] = "tfce",
    term: Annotated[str | None, Option(help="The term to test; the first by default.")] = None,
    reference_levels: Annotated[
        list[str] | None, Option("--reference-level", help="Such as class=CTRL; else the first when sorted.")
    ] = None,
    tracts: Annotated[list[str] | None, Option("--tract", help="Test only this tract; may be repeated.")] = None,
    alpha: Annotated[float, Option(help="The family-wise error, or one minus the band's probability.")] = 0.05,
    geometry: Annotated[Path | None, Option(help="A geometry.csv from profile, or bundles, to paint on.")] = None,
    id_column: Annotated[str | None, Option(help="The column of subject ids, if it has an unusual name.")] = None,
    session_column: Annotated[str | None, Option(help="The column that tells a subject's scans apart.")] = None,
    person_column: Annotated[str | None, Option(help="If each scan has its own id, whose scan it is.")] = None,
    compare: Annotated[str | None, Option(help="tfce: between or within subjects, for repeated scans.")] = None,
    permutations: Annotated[int, Option(min=1, help="tfce: permutations to run.")] = 5000,
    extent_power: Annotated[float, Option(help="tfce: the exponent E.")] = 2.0,
    height_power: Annotated[float, Option(help="tfce: the exponent H.")] = 2.0,
    chains: options.Chains = 4,
    draws: options.Draws = None,
    budget: options.Budget = None,
    sampler: options.Sampler = "fast",
    seed: options.Seed = 0,
    jobs: options.Jobs = None,
    force: options.Force = False,
    strict: options.Strict = False,
    quiet: options.Quiet = False,
) -> None:
    """Find where along the tracts groups differ."""
    forward("run_test", locals(), reference_levels=options.named_levels)
