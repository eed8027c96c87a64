"""The options of ``track``."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Annotated, Literal

from bayesfiber.core.arguments import PathLike
from bayesfiber.running.options import (
    Flag,
    Format,
    Out,
    SeedOptions,
)
from bayesfiber.tracking.settings import TableReading, Tracking


def needs_denoising(dwi: PathLike) -> bool:
    """QSIPrep has denoised its scans already, and noise that was interpolated no longer fits the method."""
    return "_desc-preproc_" not in Path(dwi).name


@dataclass(frozen=True)
class TrackOptions(Tracking, TableReading, SeedOptions):
    """Check a diffusion scan, fit tensors and ODFs, and trace streamlines.

    Writes ``tracts.trx``, and ``fa``, ``md``, ``rd``, ``ad``, ``gfa``, ``colour_fa`` and ``mask`` images on the scan's
    grid. From peaks or a bedpostx folder it writes the streamlines and the mask. A region is a mask, or
    ``IMAGE:LABEL,LABEL``.

    Examples
    --------
    >>> bf.run_track("dwi.nii.gz", "out/track", count=20_000).answer
    """

    command = "track"

    dwi: Annotated[
        PathLike,
        Flag(
            "A 4-D scan corrected for motion and distortion; or peaks, or a bedpostx folder.", argument=True, read=False
        ),
    ]
    out: Out = "out/track"
    _: KW_ONLY
    bvals: Annotated[PathLike | None, Flag("b-values, or MRtrix's table; by default the file beside the scan.")] = None
    bvecs: Annotated[PathLike | None, Flag("b-vectors, or MRtrix's table; by default the file beside the scan.")] = None
    mask: Annotated[PathLike | None, Flag("A brain mask; by default one is made.", read=False)] = None
    denoise: Annotated[
        bool | None, Flag("Denoise the scan; by default unless it is named desc-preproc.", "--denoise/--no-denoise")
    ] = None
    seed_region: Annotated[PathLike | None, Flag("Seed here: a mask, or IMAGE:LABEL,LABEL.", read=False)] = None
    include: Annotated[Sequence[PathLike], Flag("A region to pass; may be repeated.", read=False)] = ()
    exclude: Annotated[Sequence[PathLike], Flag("A region to avoid; may be repeated.", read=False)] = ()
    gradients: Annotated[
        Literal["check", "fix", "trust"], Flag("For flipped axes: check refuses, fix corrects, trust goes on.")
    ] = "check"
    format: Format = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.denoise is None:
            object.__setattr__(self, "denoise", needs_denoising(self.dwi))

    @property
    def for_bundle(self) -> bool:
        """Whether regions pick out one bundle."""
        return self.seed_region is not None or bool(self.include)
