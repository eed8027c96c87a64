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


@dataclass(frozen=True)
class AlongTractOptions(SamplingOptions):
    """Find where along the tracts groups differ.

    Writes ``results.csv`` and ``stretches.csv``.

    Examples
    --------
    >>> bf.run_test("nodes.csv", "fa ~ class + age", "out/test", subjects="subjects.csv").answer
    """

    command = "test"

    nodes: Annotated[
        PathLike | Sequence[PathLike],
        Flag("Profiles: AFQ's nodes.csv, wide tables, TractSeg files or a folder.", argument=True, read=False),
    ]
    formula: Annotated[str, Flag('Such as "fa ~ class + age", or "fa ~ bs(age, df=3)" for a curve.')]
    out: Out = "out/test"
    _: KW_ONLY
    subjects: Annotated[PathLike | None, Flag("Table of covariates, unless the profiles' table has them.")] = None
    method: Annotated[Literal["tfce", "bayes"], Flag("A permutation test, or the Bayesian model.")] = "tfce"
    term: Annotated[str | None, Flag("The term to test; the first by default.")] = None
    reference_levels: Annotated[
        Mapping[str, str] | None,
        Flag("COLUMN=LEVEL, as in class=CTRL; else the first when sorted.", "--reference-level"),
    ] = None
    tracts: Annotated[str | Sequence[str], Flag("Test only this tract; may be repeated.", "--tract")] = ()
    alpha: Annotated[float, Flag("The family-wise error, or one minus the band's probability.")] = 0.05
    geometry: Annotated[PathLike | None, Flag("A geometry.csv from profile, or bundles, to paint on.")] = None
    id_column: Annotated[str | None, Flag("The column of subject ids, if it has an unusual name.")] = None
    session_column: Annotated[str | None, Flag("The column that tells a subject's scans apart.")] = None
    person_column: Annotated[str | None, Flag("If each scan has its own id, whose scan it is.")] = None
    compare: Annotated[str | None, Flag("tfce: between or within subjects, for repeated scans.")] = None
    permutations: Annotated[int, Flag("tfce: permutations to run.", low=1, high=10**7)] = 5000
    extent_power: Annotated[float, Flag("tfce: the exponent E.")] = 2.0
    height_power: Annotated[float, Flag("tfce: the exponent H.")] = 2.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.method == "bayes" and self.compare is not None:
            raise InputError("--compare belongs to --method tfce; the Bayesian model uses both. Leave it out.")
        if not 0 < self.alpha < 1:
            raise InputError(f"--alpha is {self.alpha}. Give a value between 0 and 1, such as 0.05.")
