"""The options of ``connectome`` and ``reliability``."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Annotated

from bayesfiber.core.arguments import PathLike
from bayesfiber.running.options import (
    Flag,
    Format,
    KeepZeros,
    Names,
    Out,
    Scalars,
    SeedOptions,
    StreamlineOptions,
    ThreadOptions,
    Tracts,
)


@dataclass(frozen=True)
class ConnectomeOptions(StreamlineOptions, ThreadOptions):
    """Build weighted networks of regions from streamlines.

    Writes a square table for each weight; see `build_connectome`.

    Examples
    --------
    >>> bf.run_connectome("tracts.tck", "aparc.nii.gz", "out/network", weights="count", radius_mm=2)
    """

    command = "connectome"

    tracts: Tracts
    parcellation: Annotated[PathLike, Flag("Label image in the streamlines' space.")]
    out: Out = "out/connectome"
    _: KW_ONLY
    scalars: Scalars = None
    weights: Annotated[
        str | Sequence[str] | None,
        Flag("Some of count,binary,length,clusters,csa,weighted_csa,mean,max; all by default.", commas=True),
    ] = None
    plain: Annotated[bool, Flag("Assign by end voxel and filter nothing.")] = False
    dilate: Annotated[int | None, Flag("Voxels to grow the regions by; about 2 mm by default.", low=0, high=50)] = None
    min_length_mm: Annotated[float | None, Flag("Shortest streamline to keep, in mm; 20 by default.")] = None
    max_length_mm: Annotated[float | None, Flag("Longest streamline to keep, in mm; 240 by default.")] = None
    cut: Annotated[bool, Flag("Let a streamline serve every pair of regions that it passes.")] = False
    cluster_distance_mm: Annotated[float | None, Flag("QuickBundles threshold, in mm; 8 by default.")] = None
    min_cluster: Annotated[int | None, Flag("Smaller clusters are outliers; 3, but for sparse connections.", low=1)] = (
        None
    )
    radius_mm: Annotated[float | None, Flag("Radius of the connected surface area's spheres; 3 mm by default.")] = None
    search_mm: Annotated[float | None, Flag("How far to seek a region for an end in none; 4 mm by default.")] = None
    scale: Annotated[
        float | None, Flag("The brain's size against an adult's, for default lengths; measured by default.")
    ] = None
    streamline_weights: Annotated[
        PathLike | None,
        Flag("Text file of weights, as from SIFT2, or the name of values in the tractogram.", read=False),
    ] = None
    write_connections: Annotated[bool, Flag("Write each connection's streamlines, and a table for compare.")] = False
    format: Format = None
    scan: Annotated[str | None, Flag("The scan's id in that table; the file's name by default.")] = None
    subject: Annotated[str | None, Flag("The subject's id in that table.")] = None
    allow_shift: Annotated[bool, Flag("Go on where streamlines and regions look shifted against each other.")] = False
    names: Names = None
    all_labels: Annotated[bool, Flag("Keep white matter and ventricles as regions.")] = False
    keep_zeros: KeepZeros = False


@dataclass(frozen=True)
class ReliabilityOptions(SeedOptions):
    """Measure how well repeated scans' networks agree.

    Writes ``reliability.csv``, ``scans.csv`` and ``icc.csv``.

    Examples
    --------
    >>> bf.run_reliability("networks.csv", "out/reliability").answer
    """

    command = "reliability"

    scans: Annotated[
        PathLike, Flag("Table with the columns scan, subject and path (of a square table).", argument=True)
    ]
    out: Out = "out/reliability"
    _: KW_ONLY
    drop_outliers: Annotated[bool, Flag("Leave out the scans that are flagged.")] = False
