"""The options of ``cluster`` and ``compare``."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Literal

from bayesfiber.core.arguments import PathLike
from bayesfiber.running.options import (
    Flag,
    Format,
    Out,
    SamplingOptions,
    StreamlineOptions,
    Tracts,
)

Components = Annotated[
    str | Sequence[str], Flag("Which of shape, translation and rotation count, between commas.", commas=True)
]


@dataclass(frozen=True, kw_only=True)
class CurveOptions(StreamlineOptions, SamplingOptions):
    """What the two commands share."""

    coefficients: Annotated[int | Literal["auto"], Flag("Shape coefficients to keep.", low=1, high=1000)] = 3
    max_components: Annotated[int | None, Flag("Most Gaussians in a mixture.", low=2, high=1000)] = None
    space: Annotated[PathLike | None, Flag("A stored space.nc to apply, in place of learning one.")] = None
    aligner: Annotated[Literal["fast", "fdasrsf"], Flag("Our aligner, or the reference one.")] = "fast"
    paper: Annotated[bool, Flag("The model as Zhang et al. 2019 wrote it, in place of our defaults.")] = False
    temperatures: Annotated[
        int, Flag("More than 1 runs parallel tempering, for chains that disagree.", low=1, high=64)
    ] = 1


@dataclass(frozen=True)
class ClusterOptions(CurveOptions):
    """Cluster streamlines into bundles, with a probability for each.

    Writes ``labels.csv``, ``clusters.csv``, ``outliers.csv``, ``bundles/``, ``space.nc``, the posterior and the report.

    Examples
    --------
    >>> bf.run_cluster("tracts.tck", "out/cluster", components="shape,translation").answer
    """

    command = "cluster"

    tracts: Tracts
    out: Out = "out/cluster"
    _: KW_ONLY
    components: Components = ("shape", "translation", "rotation")
    fusion: Annotated[float, Flag("How firmly groups of fibers must touch; larger gives more bundles.", low=0)] = 0.02
    max_fibers: Annotated[int | None, Flag("Most distinct fibers to sample on; 0 for all.", low=0)] = 800
    format: Format = None


@dataclass(frozen=True)
class CompareOptions(CurveOptions):
    """Find how a bundle differs between groups or with covariates, and which scans are alike.

    The table's further columns ask the further questions.

    Examples
    --------
    >>> bf.run_compare("scans.csv", "out/compare", formula="~ group + age").answer
    """

    command = "compare"

    scans: Annotated[
        PathLike, Flag("Table: scan, path, and optionally subject, group, connection, count.", argument=True)
    ]
    out: Out = "out/compare"
    _: KW_ONLY
    formula: Annotated[
        str | None, Flag("Columns to regress the bundle on, as in '~ group + age'; by default the column group.")
    ] = None
    term: Annotated[str | None, Flag("The term to answer for; by default the first.")] = None
    components: Components = ("shape", "translation")
    counts: Annotated[bool, Flag("Also model each scan's number of streamlines.")] = False
    shared_atoms: Annotated[
        bool, Flag("Whether all clusters of scans share one set of sub-bundles.", "--shared-atoms/--own-atoms")
    ] = True
    register: Annotated[
        Literal["rigid", "similarity", "centre", "none"] | None,
        Flag("Take out each head's pose (the default), its size too, its mean position only, or nothing."),
    ] = None
    trait: Annotated[str | None, Flag("A numeric column whose two extremes are the groups.")] = None
    extremes: Annotated[int | None, Flag("Subjects at each end of the trait; a third by default.", low=2)] = None
    by_evidence: Annotated[
        bool, Flag("Also score shape, translation, both and count against the subjects, as a connection column does.")
    ] = False
    max_fibers: Annotated[int | None, Flag("Most distinct fibers to use of each scan; 0 for all.", low=0)] = 200
    max_sampled: Annotated[
        int | None, Flag("Most fibers of all scans to sample on; the rest are predicted. 0 for all.", low=0)
    ] = 4000
    max_clusters: Annotated[int | None, Flag("Most clusters of scans.", low=2, high=10_000)] = None
    scheduler: Annotated[str | None, Flag("Address of a Dask scheduler, to run connections or chains on.")] = None
