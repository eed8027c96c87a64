"""Commands for along-tract statistics."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from bayesfiber.cli import options
from bayesfiber.cli.execute import execute

app = typer.Typer()


@app.command()
def profile(
    bundles: Annotated[list[Path], Argument(help="One scan's bundles: files, a folder, or a TRX with groups.")],
    scalar: Annotated[list[str], Option(help="An image to sample, as fa=fa.nii.gz. Repeat for more.")],
    out: options.Out = Path("out/profile"),
    subject: Annotated[str | None, Option(help="The subjectID to write; by default from the path.")] = None,
    session: Annotated[str | None, Option(help="A sessionID to write, for repeated scans.")] = None,
    labels: Annotated[Path | None, Option(help="Table (streamline, bundle) that splits one tractogram.")] = None,
    nodes: Annotated[int, Option(help="Nodes along each bundle.")] = 100,
    correspondence: Annotated[str, Option(help="arc for equal steps, or elastic to match bends.")] = "arc",
    unweighted: Annotated[bool, Option("--unweighted", help="Ignore the streamlines' probabilities.")] = False,
    like: Annotated[Path | None, Option(help="Another scan's geometry.csv, whose node order is taken.")] = None,
    template_image: Annotated[
        Path | None, Option(help="The bundles are a template's; register this image of it to the first scalar.")
    ] = None,
    registration: Annotated[str, Option(help="syn or affine, for --template-image.")] = "syn",
    transform: Annotated[
        Path | None,
        Option(help="The bundles are a template's; a 4x4 matrix or a field takes its RAS mm to the scan's."),
    ] = None,
    invert_transform: Annotated[bool, Option("--invert-transform", help="The matrix goes the other way.")] = False,
    reference: options.Reference = None,
    vtk_space: options.VtkSpace = None,
    jobs: options.Jobs = None,
    force: options.Force = False,
    quiet: options.Quiet = False,
) -> None:
    """Sample images at matching nodes along bundles."""
    from bayesfiber.workflows.profile import run_profile

    execute(
        lambda: run_profile(
            bundles,
            options.named_images(scalar),
            out,
            subject=subject,
            session=session,
            labels=labels,
            nodes=nodes,
            correspondence=correspondence,
            weighted=not unweighted,
            like=like,
            template_image=template_image,
            registration=registration,
            transform=transform,
            invert_transform=invert_transform,
            reference=reference,
            vtk_space=vtk_space,
            jobs=jobs,
            force=force,
        ),
        quiet,
    )


@app.command("test")
def along_tract_test(
    nodes: Annotated[list[Path], Argument(help="Profiles: AFQ's nodes.csv, wide tables, TractSeg files or a folder.")],
    formula: Annotated[str, Option(help='Such as "fa ~ class + age", or "fa ~ bs(age, df=3)" for a curve.')],
    subjects: Annotated[Path | None, Option(help="Table of covariates, unless the profiles' table has them.")] = None,
    out: options.Out = Path("out/test"),
    method: Annotated[str, Option(help="tfce for a permutation test, or bayes.")] = "tfce",
    term: Annotated[str | None, Option(help="The term to test; the first by default.")] = None,
    reference_level: Annotated[list[str] | None, Option(help="Such as class=CTRL; else the first when sorted.")] = None,
    tract: Annotated[list[str] | None, Option(help="Test only this tract. Repeat for more.")] = None,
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
    from bayesfiber.workflows.along_tract_test import run_test

    execute(
        lambda: run_test(
            nodes,
            formula,
            out,
            subjects=subjects,
            method=method,
            term=term,
            references=options.named_values(reference_level or [], "--reference-level class=CTRL"),
            tracts=tract or (),
            alpha=alpha,
            geometry=geometry,
            id_column=id_column,
            session_column=session_column,
            person_column=person_column,
            compare=compare,
            permutations=permutations,
            extent_power=extent_power,
            height_power=height_power,
            chains=chains,
            draws=draws,
            budget=budget,
            sampler=sampler,
            seed=seed,
            jobs=jobs,
            force=force,
        ),
        quiet,
        strict,
    )
