"""The options of ``test``."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Literal

from bayesfiber.core.arguments import PathLike
from bayesfiber.core.errors import InputError
from bayesfiber.running.options import (
    Flag,
    Out,
    SamplingOptions,
)


@dataclass(frozen=True, kw_only=True)
class StudyOptions(SamplingOptions):
    """Of a command that reads profiles and their covariates."""

    subjects: Annotated[PathLike | None, Flag("Table of covariates, unless the first table has them.")] = None
    where: Annotated[
        str | Sequence[str], Flag("Keep scans with COLUMN=VALUE,VALUE, or != < <= > >=; may be repeated.")
    ] = ()
    tracts: Annotated[str | Sequence[str], Flag("Use only this tract; may be repeated.", "--tract")] = ()
    id_column: Annotated[str | None, Flag("The column of subject ids, if it has an unusual name.")] = None
    session_column: Annotated[str | None, Flag("The column that tells a subject's scans apart.")] = None
    person_column: Annotated[str | None, Flag("If each scan has its own id, whose scan it is.")] = None
    keep_directions: Annotated[bool, Flag("All profiles run the same way; turn none round.")] = False


@dataclass(frozen=True)
class AlongTractOptions(StudyOptions):
    """Find where along the tracts, or in which connections, groups differ.

    Writes ``results.csv``, and ``stretches.csv`` or ``subnetworks.csv``.

    Examples
    --------
    >>> bf.run_test("nodes.csv", "fa ~ class + age", "out/test", subjects="subjects.csv").answer
    """

    command = "test"

    nodes: Annotated[
        PathLike | Sequence[PathLike],
        Flag(
            "Profiles (AFQ's nodes.csv, wide tables, TractSeg files, a folder), or networks (a table, a .npz).",
            argument=True,
            read=False,
        ),
    ]
    formula: Annotated[str, Flag('Such as "fa ~ class + age", "fa + md ~ bs(age, df=3)" or "fa ~ side".')]
    out: Out = "out/test"
    _: KW_ONLY
    method: Annotated[Literal["tfce", "bayes"], Flag("A resampling test, or the Bayesian model.")] = "tfce"
    term: Annotated[str | None, Flag("The term to test; the first by default.")] = None
    reference_levels: Annotated[
        Mapping[str, str] | None,
        Flag("COLUMN=LEVEL, as in class=CTRL; else the first when sorted.", "--reference-level"),
    ] = None
    family_column: Annotated[str | None, Flag("The column that says who is related, unless it is family.")] = None
    alpha: Annotated[float, Flag("The family-wise error, or one minus the band's probability.")] = 0.05
    geometry: Annotated[PathLike | None, Flag("A geometry.csv from profile, or bundles, to paint on.")] = None
    compare: Annotated[str | None, Flag("Between or within subjects, for repeated scans.")] = None
    permutations: Annotated[int, Flag("tfce: resamples to run.", low=1, high=10**6)] = 5000
    threshold: Annotated[float, Flag("Networks: the t past which connections form subnetworks.", low=2, high=100)] = 3.1
    extent_power: Annotated[float | None, Flag("tfce: one exponent E, in place of 0.25 and 1 together.")] = None
    height_power: Annotated[float, Flag("tfce: the exponent H.")] = 2.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.alpha < 1:
            raise InputError(f"--alpha is {self.alpha}. Give a value between 0 and 1, such as 0.05.")
