"""Commands that start from scans."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from bayesfiber.cli import options
from bayesfiber.cli.execute import FAILED_DIAGNOSIS, INTERRUPTED, execute
from bayesfiber.cli.forward import forward
from bayesfiber.running.outcome import Outcome

app = typer.Typer()


@app.command()
def track(
    dwi: Annotated[Path, Argument(help="A 4-D diffusion scan, already corrected for motion and distortion.")],
    bvals: Annotated[Path | None, Option(help="FSL's b-values; by default the file beside the scan.")] = None,
    bvecs: Annotated[Path | None, Option(help="FSL's b-vectors; by default the file beside the scan.")] = None,
    out: options.Out = Path("out/track"),
    mask: Annotated[Path | None, Option(help="A brain mask; by default one is made.")] = None,
    denoise: Annotated[bool, Option(help="Denoise the scan; a preprocessed one needs none.")] = True,
    algorithm: Annotated[str, Option(help="fact, peak or probabilistic; auto is peak from 30 directions.")] = "auto",
    count: Annotated[int | None, Option(help="Streamlines to keep; 100,000, or 500 for a bundle.")] = None,
    max_seeds: Annotated[int | None, Option(help="Most seeds to try; 100 × count, at least a million.")] = None,
    step_mm: Annotated[float | None, Option("--step", help="Step in mm; 1, or half a voxel if that is less.")] = None,
    max_angle: Annotated[float | None, Option(help="Sharpest turn in degrees; 40, or 30 if probabilistic.")] = None,
    min_length_mm: Annotated[float, Option("--min-length", help="Shortest streamline to keep, in mm.")] = 20.0,
    max_length_mm: Annotated[float, Option("--max-length", help="Longest streamline to keep, in mm.")] = 250.0,
    min_fa: Annotated[float | None, Option(help="White matter's lowest FA; 0.2 unless GFA is used.")] = None,
    min_gfa: Annotated[float | None, Option(help="White matter's lowest GFA; 0.05 for ODFs over b = 1600.")] = None,
    seed_region: Annotated[str | None, Option(help="Seed here: a mask, or IMAGE:LABEL,LABEL.")] = None,
    include: Annotated[list[str] | None, Option(help="A region to pass; may be repeated.")] = None,
    exclude: Annotated[list[str] | None, Option(help="A region to avoid; may be repeated.")] = None,
    gradients: Annotated[str, Option(help="For flipped axes: check refuses, fix corrects, trust goes on.")] = "check",
    seed: options.Seed = 0,
    jobs: options.Jobs = None,
    force: options.Force = False,
    quiet: options.Quiet = False,
) -> None:
    """Check a diffusion scan, fit tensors and ODFs, and trace streamlines."""

    forward("run_track", locals())


@app.command()
def cohort(
    folder: Annotated[Path, Argument(help="A BIDS or QSIPrep folder, or a table with one row a scan.")],
    out: options.Out = Path("out/cohort"),
    config: Annotated[Path | None, Option(help="TOML file of steps; by default the folder's cohort.toml.")] = None,
    scheduler: Annotated[str | None, Option(help="Address of a Dask scheduler; by default one is started.")] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="List what was found and would be done.")] = False,
    seed: options.Seed = 0,
    jobs: Annotated[int | None, Option(min=1, help="Local workers; one a core.")] = None,
    force: Annotated[bool, Option("--force", help="Repeat the steps that are up to date, too.")] = False,
    strict: Annotated[bool, Option("--strict", help="Exit with status 3 if any scan failed.")] = False,
    quiet: options.Quiet = False,
) -> None:
    """Run track, connectome, segment and profile on every scan of a study, and write the group tables."""
    failures: list[str] = []
    listing: list[str] = []

    def work() -> Outcome:
        from bayesfiber.cohort.command import run_cohort

        try:
            outcome = run_cohort(
                folder, out, config=config, scheduler=scheduler, dry_run=dry_run, seed=seed, jobs=jobs, force=force
            )
        except KeyboardInterrupt:
            typer.echo("Interrupted. Finished steps are kept; run again to go on.", err=True)
            raise typer.Exit(INTERRUPTED) from None
        failures.extend(outcome.failures)
        listing.extend([*(f"Note: {line}" for line in outcome.notes), outcome.answer] if dry_run else [])
        return outcome

    # A dry run writes nothing, so it prints its own answer.
    execute(work, quiet or dry_run)
    for line in listing:
        typer.echo(line)
    for line in failures:
        typer.echo(f"{'Cannot run' if dry_run else 'Failed'}: {line}", err=True)
    if strict and failures:
        raise typer.Exit(FAILED_DIAGNOSIS)
