"""Commands for the bundle atlas."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option
from typer.core import TyperCommand

from bayesfiber.cli import options
from bayesfiber.cli.forward import forward

app = typer.Typer()
atlas_app = typer.Typer(help="Build, name and match bundle atlases.", no_args_is_help=True, rich_markup_mode=None)
app.add_typer(atlas_app, name="atlas")

Strength = Annotated[float | None, Option(help="c: how firmly the atlas holds a subject's bundles.")]
Samples = Annotated[int, Option(min=1, help="The --nsamples of the probtrackx2 run.")]
RegionMap = Annotated[Path | None, Option(help="Table (atlas, subject) that links regions by name or id.")]


class _ListsCommand(TyperCommand):
    """Takes ``--labels a.csv b.csv``, as a shell's wildcard gives it, for ``--labels a.csv --labels b.csv``."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        lists = {flag for option in self.params if option.multiple for flag in option.opts}
        spelled, flag, taken = [], None, 0
        for word in args:
            if word.startswith("-"):
                name = word.split("=")[0]
                flag, taken = name if name in lists else None, int("=" in word)
            elif flag is not None:
                # Streamlines are no image or table, so they may follow the flags.
                if taken and flag in ("--parcellation", "--labels") and _is_tractogram(word):
                    flag = None
                elif taken:
                    spelled.append(flag)
                taken += 1
            spelled.append(word)
        return super().parse_args(ctx, spelled)


def _is_tractogram(word: str) -> bool:
    from bayesfiber.io.sources import TRACTOGRAM_SUFFIXES

    return word.lower().removesuffix(".gz").endswith(TRACTOGRAM_SUFFIXES) or Path(word).is_dir()


@atlas_app.command(cls=_ListsCommand)
def build(
    tracts: Annotated[list[Path], Argument(help="A tractogram, or a folder of named bundles, for each subject.")],
    parcellations: Annotated[
        list[Path], Option("--parcellation", help="Gray regions in each subject's space; one may serve all.")
    ],
    labels: Annotated[list[Path] | None, Option(help="A table (streamline, bundle) for each subject.")] = None,
    bundles: Annotated[int | None, Option(help="Bundles to find, without labels; inferred by default.")] = None,
    max_bundles: Annotated[int, Option(help="The most bundles that may be inferred.")] = 200,
    model: Annotated[str, Option(help="What finds the bundles: multinomial or signatures.")] = "multinomial",
    kernels: Annotated[str, Option(help="What describes a streamline.")] = "connectivity,course,ends,length,shape",
    total: Annotated[float | None, Option(help="Total of a profile's counts; cross-validated by default.")] = None,
    strength: Strength = None,
    sources: Annotated[
        list[Path] | None, Option("--source", help="A denser tractogram for each subject's connectivity.")
    ] = None,
    probtrackx: Annotated[list[Path] | None, Option(help="A folder of seeds_to_* images for each subject.")] = None,
    samples: Samples = 5000,
    names: options.Names = None,
    reference: options.Reference = None,
    vtk_space: options.VtkSpace = None,
    out: options.Out = Path("out/atlas"),
    seed: options.Seed = 0,
    chains: options.Chains = 4,
    draws: options.Draws = None,
    sampler: options.Sampler = "fast",
    budget: options.Budget = None,
    jobs: options.Jobs = None,
    force: options.Force = False,
    strict: options.Strict = False,
    quiet: options.Quiet = False,
) -> None:
    """Learn an atlas from one or more subjects, with no registration."""
    forward("run_atlas_build", locals())


@atlas_app.command()
def name(
    atlas: Annotated[Path, Argument(help="An atlas.nc.")],
    names: Annotated[Path, Argument(help="A table (bundle, name); atlas build writes one to edit.")],
    out: options.Out = Path("out/named"),
    force: options.Force = False,
    quiet: options.Quiet = False,
) -> None:
    """Rename an atlas's bundles. Those with one name become one."""
    forward("run_atlas_name", locals())


@atlas_app.command()
def match(
    first: Annotated[Path, Argument(help="An atlas.nc.")],
    second: Annotated[Path, Argument(help="Another.")],
    region_map: RegionMap = None,
    out: options.Out = Path("out/match"),
    force: options.Force = False,
    quiet: options.Quiet = False,
) -> None:
    """Pair the bundles of two atlases by their connectivity signatures."""
    forward("run_atlas_match", locals())


@app.command()
def segment(
    tracts: Annotated[Path, Argument(help="The subject's streamlines.")],
    parcellation: Annotated[Path, Option(help="Gray regions in the same space.")],
    atlas: Annotated[Path, Option(help="An atlas.nc.")],
    strength: Strength = None,
    tolerance: Annotated[float | None, Option(help="Misfit at which streamlines go unassigned; about 0.4.")] = None,
    region_map: RegionMap = None,
    source: Annotated[Path | None, Option(help="A denser tractogram that gives the connectivity.")] = None,
    probtrackx: Annotated[Path | None, Option(help="A folder of seeds_to_* images that gives it.")] = None,
    samples: Samples = 5000,
    bundle_format: Annotated[
        str | None, Option("--format", help="trx, trk or tck; trx unless the input is trk.")
    ] = None,
    names: options.Names = None,
    reference: options.Reference = None,
    vtk_space: options.VtkSpace = None,
    out: options.Out = Path("out/segment"),
    seed: options.Seed = 0,
    chains: options.Chains = 4,
    draws: options.Draws = None,
    sampler: Annotated[str, Option(help="fast or nuts; or em or map, which do not sample.")] = "fast",
    budget: options.Budget = None,
    jobs: options.Jobs = None,
    force: options.Force = False,
    strict: options.Strict = False,
    quiet: options.Quiet = False,
) -> None:
    """Find an atlas's bundles in a subject, with a probability for every streamline."""
    forward("run_segment", locals())
