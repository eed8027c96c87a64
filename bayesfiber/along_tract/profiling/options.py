"""The options of ``profile``."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Literal

from bayesfiber.core.arguments import PathLike
from bayesfiber.core.errors import InputError
from bayesfiber.running.options import (
    Flag,
    KeepZeros,
    Out,
    Scalars,
    StreamlineOptions,
    ThreadOptions,
)


@dataclass(frozen=True)
class ProfileOptions(StreamlineOptions, ThreadOptions):
    """Sample images at matching nodes along bundles.

    Writes one scan's ``nodes.csv``, and ``geometry.csv`` with where its nodes lie.

    Examples
    --------
    >>> bf.run_profile("out/segment/bundles", {"fa": "fa.nii.gz"}, "out/profile", subject="sub-01")
    """

    command = "profile"

    bundles: Annotated[
        PathLike | Sequence[PathLike], Flag("One scan's bundles: files, a folder, or a TRX with groups.", argument=True)
    ]
    scalars: Scalars
    out: Out = "out/profile"
    _: KW_ONLY
    subject: Annotated[str | None, Flag("The subjectID to write; by default from the path.")] = None
    session: Annotated[str | None, Flag("A sessionID to write, for repeated scans.")] = None
    labels: Annotated[PathLike | None, Flag("A labels.csv that splits one tractogram.")] = None
    nodes: Annotated[int, Flag("Nodes along each bundle.", low=2, high=2000)] = 100
    correspondence: Annotated[Literal["arc", "elastic"], Flag("Equal steps, or steps that match bends.")] = "arc"
    weighted: Annotated[
        bool, Flag("Weight streamlines by their probabilities, if they have any.", "--weighted/--unweighted")
    ] = True
    afq_weights: Annotated[bool, Flag("Weight points by their nearness to the bundle's core, as AFQ does.")] = False
    clean: Annotated[bool, Flag("Leave out fragments and strays.", "--clean/--no-clean")] = True
    min_streamlines: Annotated[
        int | None, Flag("A bundle with fewer is too thin for a profile; 5, or 1 in a template.", low=1)
    ] = None
    like: Annotated[PathLike | None, Flag("Another scan's geometry.csv, whose node order is taken.")] = None
    template_image: Annotated[
        PathLike | None, Flag("The bundles are a template's; without --transform, register this image of it.")
    ] = None
    subject_image: Annotated[
        PathLike | None, Flag("The subject's side of that registration; by default the first scalar.")
    ] = None
    register: Annotated[Literal["syn", "affine"], Flag("How --template-image is registered.")] = "syn"
    transform: Annotated[
        PathLike | None, Flag("The bundles are a template's; a matrix or a field that registers it to the scan.")
    ] = None
    transform_format: Annotated[
        Literal["auto", "ras", "flirt", "ants", "mrtrix", "freesurfer"],
        Flag("Whose matrix it is; auto reads the file."),
    ] = "auto"
    invert_transform: Annotated[bool, Flag("The matrix registers the scan to the template.")] = False
    trust_transform: Annotated[bool, Flag("Go on though the registration fits the images badly.")] = False
    keep_zeros: KeepZeros = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.subject_image is not None and self.template_image is None:
            raise InputError("--subject-image is one side of a registration. Give --template-image too.")
        if self.invert_transform and self.transform is None:
            raise InputError("--invert-transform has nothing to invert. Give --transform too.")
