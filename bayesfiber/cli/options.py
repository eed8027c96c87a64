"""Flags that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from bayesfiber.core.errors import InputError

Tracts = Annotated[Path, Argument(help="A TRK, TCK, TRX, VTK or VTP file, or a folder of them.")]
Out = Annotated[Path, Option("--out", "-o", help="Folder for the results.")]
Force = Annotated[bool, Option("--force", help="Replace an earlier result.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Print only errors and a verdict that is not ok.")]
Strict = Annotated[bool, Option("--strict", help="Exit with status 3 if the verdict is fail.")]
Seed = Annotated[int, Option(min=0, help="One seed gives one result, whatever --jobs is.")]
Jobs = Annotated[int | None, Option(min=1, help="Threads to use; every core by default.")]

Chains = Annotated[int, Option(min=1, help="Chains to run.")]
Draws = Annotated[int | None, Option(min=10, help="Draws to keep from each chain.")]
Budget = Annotated[int | None, Option(min=1, help="Most sweeps that a chain may run while it tries to pass.")]
Sampler = Annotated[str, Option(help="fast, or nuts to sample the PyMC declaration itself.")]

Reference = Annotated[Path | None, Option(help="Image that places a TRK file whose affine is blank.")]
VtkSpace = Annotated[str | None, Option(help="RAS or LPS, for VTK files whose header names no space.")]
KeepZeros = Annotated[bool, Option("--keep-zeros", help="Count a scalar's zeros as values.")]
Names = Annotated[Path | None, Option(help="Table of region names; by default one beside the parcellation.")]


def _named_values(given: list[str], example: str) -> dict[str, str]:
    """The values of a repeated NAME=VALUE flag."""
    pairs: dict[str, str] = {}
    for text in given:
        name, _, value = (part.strip() for part in text.partition("="))
        if not name or not value or name in pairs:
            raise InputError(f"Cannot use {text!r}. Give each name once, as in {example}.")
        pairs[name] = value
    return pairs


def named_images(given: list[str]) -> dict[str, Path]:
    """The images of ``--scalar``. A shell does not expand a ``~`` that follows the name."""
    return {name: Path(path).expanduser() for name, path in _named_values(given, "--scalar fa=fa.nii.gz").items()}


def named_levels(given: list[str]) -> dict[str, str]:
    """The levels of ``--reference-level``."""
    return _named_values(given, "--reference-level class=CTRL")
