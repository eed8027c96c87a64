"""The options of ``compress``, ``decompress`` and ``convert``."""

from dataclasses import KW_ONLY, dataclass
from typing import Annotated

from bayesfiber.core.arguments import PathLike
from bayesfiber.running.options import (
    Flag,
    Names,
    StreamlineOptions,
    ThreadOptions,
    Tracts,
)


@dataclass(frozen=True)
class CompressOptions(StreamlineOptions, ThreadOptions):
    """Compress streamlines to within a stated error.

    Examples
    --------
    >>> bf.run_compress("tracts.tck", 0.2, "tracts.bfz").answer
    """

    command = "compress"

    tracts: Tracts
    error_mm: Annotated[float, Flag("The farthest that a streamline may move, in mm.")]
    out: Annotated[PathLike, Flag("The file to write, such as tracts.bfz.", read=False)]
    _: KW_ONLY
    parcellation: Annotated[PathLike | None, Flag("Use a template for each connection, not each cluster.")] = None
    names: Names = None
    basis: Annotated[PathLike | None, Flag("An earlier compressed file, whose basis is reused.")] = None


@dataclass(frozen=True)
class DecompressOptions(ThreadOptions):
    """Bring back the streamlines of a compressed file.

    Examples
    --------
    >>> bf.run_decompress("tracts.bfz", "again.trx")
    """

    command = "decompress"

    compressed: Annotated[PathLike, Flag("A file that compress wrote.", argument=True)]
    out: Annotated[PathLike, Flag("The tractogram to write; its suffix sets the format.", read=False)]


@dataclass(frozen=True)
class ConvertOptions(StreamlineOptions):
    """Write streamlines in another format, such as TCK for MRtrix or TRK for TrackVis.

    Groups and per-streamline values that the format cannot hold go to ``NAME_labels.csv``, beside the file.

    Examples
    --------
    >>> bf.run_convert("tracts.trx", "tracts.tck").answer
    """

    command = "convert"

    tracts: Tracts
    out: Annotated[PathLike, Flag("The tractogram to write; its suffix sets the format.", read=False)]
    _: KW_ONLY
    reference: Annotated[
        PathLike | None, Flag("Image whose grid a TRK or TRX header gets; it also places a TRK with a blank affine.")
    ] = None
