"""The options of ``segment`` and the ``atlas`` commands."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Literal

from bayesfiber.core.arguments import PathLike
from bayesfiber.running.options import (
    Flag,
    Names,
    Options,
    Out,
    SamplingOptions,
    StreamlineOptions,
    Tracts,
)

AtlasFile = Annotated[PathLike, Flag("An atlas.nc.", argument=True)]
RegionMap = Annotated[PathLike | None, Flag("Table (atlas, subject) that links regions by name or id.")]


@dataclass(frozen=True, kw_only=True)
class SubjectOptions(StreamlineOptions, SamplingOptions):
    """What ``atlas build`` and ``segment`` share."""

    strength: Annotated[float | None, Flag("c: how firmly the atlas holds a subject's bundles.")] = None
    samples: Annotated[int, Flag("The --nsamples of the probtrackx2 run.", low=1)] = 5000
    names: Names = None
    # A sentence on the data, such as that they are simulated, to stand ahead of the answer.
    remark: str | None = None


@dataclass(frozen=True)
class AtlasBuildOptions(SubjectOptions):
    """Learn an atlas from one or more subjects, with no registration.

    Writes ``atlas.nc``, ``bundles.csv``, ``names.csv`` and ``posterior.nc``. The lists of files go with ``tracts`` in
    order. Without labels or a number of bundles, a tractogram's own groups are its labels, if it has any.

    Examples
    --------
    >>> bf.run_atlas_build(["a.tck", "b.tck"], ["a.nii.gz", "b.nii.gz"], "out/atlas", labels=["a.csv", "b.csv"])
    """

    command = "atlas build"

    tracts: Annotated[
        Sequence[PathLike], Flag("A tractogram, or a folder of named bundles, for each subject.", argument=True)
    ]
    parcellations: Annotated[
        Sequence[PathLike], Flag("Gray regions in each subject's space; one may serve all.", "--parcellation")
    ]
    out: Out = "out/atlas"
    _: KW_ONLY
    labels: Annotated[Sequence[PathLike], Flag("A table (streamline, bundle) for each subject.")] = ()
    bundles: Annotated[
        int | None, Flag("Bundles to find, without labels; inferred by default.", low=1, high=10_000)
    ] = None
    max_bundles: Annotated[int, Flag("The most bundles that may be inferred.", low=1, high=10_000)] = 200
    model: Annotated[Literal["multinomial", "signatures"], Flag("What finds the bundles.")] = "multinomial"
    kernels: Annotated[str | Sequence[str], Flag("What describes a streamline.", commas=True)] = (
        "connectivity",
        "course",
        "ends",
        "length",
        "shape",
    )
    total: Annotated[float | None, Flag("Total of a profile's counts; learned by default.")] = None
    sources: Annotated[
        Sequence[PathLike], Flag("A denser tractogram for each subject's connectivity.", "--source")
    ] = ()
    probtrackx: Annotated[Sequence[PathLike], Flag("A folder of seeds_to images for each subject.")] = ()


@dataclass(frozen=True)
class AtlasNameOptions(Options):
    """Rename an atlas's bundles. Those with one name become one.

    Examples
    --------
    >>> bf.run_atlas_name("out/atlas/atlas.nc", "names.csv", "out/named")
    """

    command = "atlas name"

    atlas: AtlasFile
    names: Annotated[PathLike, Flag("A table (bundle, name); atlas build writes one to edit.", argument=True)]
    out: Out = "out/named"


@dataclass(frozen=True)
class AtlasMatchOptions(Options):
    """Pair the bundles of two atlases by their connectivity signatures.

    Writes ``matches.csv``.

    Examples
    --------
    >>> bf.run_atlas_match("first/atlas.nc", "second/atlas.nc", "out/match")
    """

    command = "atlas match"

    first: AtlasFile
    second: Annotated[PathLike, Flag("Another.", argument=True)]
    out: Out = "out/match"
    _: KW_ONLY
    region_map: RegionMap = None


@dataclass(frozen=True)
class SegmentOptions(SubjectOptions):
    """Name a person's bundles, with a probability for every streamline.

    Writes ``labels.csv``, ``bundles.csv``, ``bundles/`` and ``maps/``. The standard atlas needs only the streamlines;
    one from ``atlas build`` needs a parcellation too.

    Examples
    --------
    >>> bf.run_segment("tracts.tck", out="out/bundles").answer
    >>> bf.run_segment("tracts.tck", "aparc+aseg.nii.gz", "atlas.nc", "out/segment").answer
    """

    command = "segment"

    tracts: Tracts
    parcellation: Annotated[PathLike | None, Flag("Gray regions in the same space.")] = None
    atlas: Annotated[PathLike | None, Flag("An atlas.nc from atlas build; by default the standard atlas.")] = None
    out: Out = "out/segment"
    _: KW_ONLY
    anatomy: Annotated[
        PathLike | None, Flag("An image in the same space to draw the bundles on; by default track's FA.")
    ] = None
    tolerance: Annotated[float | None, Flag("Misfit at which streamlines go unassigned; about 0.4.")] = None
    region_map: RegionMap = None
    source: Annotated[PathLike | None, Flag("A denser tractogram that gives the connectivity.")] = None
    probtrackx: Annotated[PathLike | None, Flag("A folder of seeds_to images that gives it.")] = None
    bundle_format: Annotated[
        Literal["trx", "trk", "tck"] | None, Flag("Of the bundles' files; trx unless the input is trk.", "--format")
    ] = None
    sampler: Annotated[Literal["fast", "nuts", "em", "map"], Flag("Our sampler or NUTS; em and map do not sample.")] = (
        "fast"  # type: ignore[assignment]
    )
