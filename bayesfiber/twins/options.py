"""The options of ``heritability``."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Literal

from bayesfiber.core.arguments import PathLike
from bayesfiber.running.options import (
    Flag,
    Out,
    SamplingOptions,
)


@dataclass(frozen=True)
class HeritabilityOptions(SamplingOptions):
    """Estimate the heritability of traits or connections from twins.

    Writes ``heritability.csv``, and for networks ``h2.csv``.

    Examples
    --------
    >>> bf.run_heritability("twins.csv", "out/heritability", traits="fa,md").answer
    """

    command = "heritability"

    twins: Annotated[
        PathLike,
        Flag("Table of family, zygosity, and traits or a path; one row a person, or one row a pair.", argument=True),
    ]
    out: Out = "out/heritability"
    _: KW_ONLY
    traits: Annotated[
        str | Sequence[str] | None, Flag("Traits to fit, with commas; every numeric one by default.", commas=True)
    ] = None
    covariates: Annotated[
        str | None, Flag('What to adjust for, as in "age + sex + site", or 1 for nothing; by default age and sex.')
    ] = None
    family_column: Annotated[str | None, Flag("The column that says who are twins, unless it is family.")] = None
    where: Annotated[
        str | Sequence[str], Flag("Keep rows with COLUMN=VALUE,VALUE, or != < <= > >=; may be repeated.")
    ] = ()
    transform: Annotated[
        Literal["auto", "none", "log", "rank"],
        Flag("log is log(x + 1); rank gives normal scores. auto ranks heavy tails, and makes 0/1 of what is mostly 0."),
    ] = "auto"
    zeros: Annotated[
        Literal["auto", "keep", "missing"],
        Flag("auto takes them for missing in the lengths, means and maxima of connectome."),
    ] = "auto"
