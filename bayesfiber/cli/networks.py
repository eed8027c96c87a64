"""Commands for connectomes."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from bayesfiber.cli import options
from bayesfiber.cli.forward import forward

app = typer.Typer()


@app.command()
def connectome(
    tracts: options.Tracts,
    parcellation: Annotated[Path, Option(help="Label image in the streamlines' space.")],
    out: options.Out = Path("out/connectome"),
    scalars: Annotated[
        list[str] | None, Option("--scalar", help="NAME=IMAGE, as in fa=fa.nii.gz; may be repeated.")
    ] = None,
    weights: Annotated[
        str | None, Option(help="Some of count,binary,length,clusters,csa,weighted_csa,mean,max; all by default.")
    ] = None,
    plain: Annotated[bool, Option("--plain", help="Assign by end voxel and filter nothing.")] = False,
    dilate: Annotated[int | None, Option(min=0, help="Voxels to grow the regions by; about 2 mm by default.")] = None,
    min_length_mm: Annotated[
        float | None, Option("--min-length", help="Shortest streamline to keep, in mm; 20 by default.")
    ] = None,
    max_length_mm: Annotated[
        float | None, Option("--max-length", help="Longest streamline to keep, in mm; 240 by default.")
    ] = None,
    cut: Annotated[bool, Option("--cut", help="Let a streamline serve every pair of regions that it passes.")] = False,
    cluster_distance_mm: Annotated[
        float | None, Option("--cluster-distance", help="QuickBundles threshold, in mm; 8 by default.")
    ] = None,
    min_cluster: Annotated[int | None, Option(min=1, help="Smaller clusters are outliers; 3 by default.")] = None,
    radius_mm: Annotated[
        float, Option("--radius", help="Radius of the connected surface area's spheres, in mm.")
    ] = 3.0,
    streamline_weights: Annotated[
        Path | None, Option(help="Text file of weights, as from SIFT2, or the name of values in the tractogram.")
    ] = None,
    write_connections: Annotated[
        bool, Option("--write-connections", help="Write each connection's streamlines, and a table for compare.")
    ] = False,
    scan: Annotated[str | None, Option(help="The scan's id in that table; the file's name by default.")] = None,
    subject: Annotated[str | None, Option(help="The subject's id in that table.")] = None,
    names: options.Names = None,
    all_labels: Annotated[bool, Option("--all-labels", help="Keep white matter and ventricles as regions.")] = False,
    keep_zeros: options.KeepZeros = False,
    reference: options.Reference = None,
    vtk_space: options.VtkSpace = None,
    jobs: options.Jobs = None,
    force: options.Force = False,
    quiet: options.Quiet = False,
) -> None:
    """Build weighted networks of regions from streamlines."""

    forward("run_connectome", locals(), scalars=options.named_images)


@app.command()
def reliability(
    scans: Annotated[Path, Argument(help="Table with the columns scan, subject and path (of a square table).")],
    out: options.Out = Path("out/reliability"),
    drop_outliers: Annotated[bool, Option("--drop-outliers", help="Leave out the scans that are flagged.")] = False,
    seed: options.Seed = 0,
    jobs: options.Jobs = None,
    force: options.Force = False,
    quiet: options.Quiet = False,
) -> None:
    """Measure how well repeated scans' networks agree."""
    forward("run_reliability", locals())


@app.command()
def heritability(
    twins: Annotated[
        Path, Argument(help="Table of family, zygosity, and traits or a path; one row a person, or one row a pair.")
    ],
    out: options.Out = Path("out/heritability"),
    traits: Annotated[str | None, Option(help="Traits to fit, with commas; every numeric one by default.")] = None,
    covariates: Annotated[str | None, Option(help='What to adjust the mean for, as in "age + sex".')] = None,
    where: Annotated[list[str] | None, Option(help="Keep rows with COLUMN=VALUE,VALUE; may be repeated.")] = None,
    transform: Annotated[str, Option(help="none, log for log(x + 1), or rank for normal scores.")] = "none",
    zeros: Annotated[str, Option(help="keep, missing, or auto: missing in length, mean_* and max_* files.")] = "auto",
    seed: options.Seed = 0,
    chains: options.Chains = 4,
    draws: options.Draws = None,
    budget: options.Budget = None,
    sampler: options.Sampler = "fast",
    jobs: options.Jobs = None,
    force: options.Force = False,
    strict: options.Strict = False,
    quiet: options.Quiet = False,
) -> None:
    """Estimate the heritability of traits or connections from twins."""
    forward("run_heritability", locals())
