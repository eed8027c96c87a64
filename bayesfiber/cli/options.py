"""The options of the commands that serve every model."""

from dataclasses import dataclass
from typing import Annotated

from bayesfiber.core.arguments import PathLike
from bayesfiber.running.options import (
    Flag,
    Options,
    Out,
    SeedOptions,
)


@dataclass(frozen=True)
class DemoOptions(SeedOptions):
    """Run the three models offline, on sample and simulated data.

    Writes ``index.html``, the inputs, and a folder for each job.

    Examples
    --------
    >>> bf.run_demo("out/demo")
    """

    command = "demo"
    judged = True

    out: Out = "out/demo"


@dataclass(frozen=True)
class DiagnoseOptions(Options):
    """Judge a saved posterior and write its report.

    Writes ``diagnostics.csv`` too.

    Examples
    --------
    >>> bf.run_diagnose("out/cluster/posterior.nc", "out/diagnose").diagnosis.verdict
    """

    command = "diagnose"
    judged = True

    posterior: Annotated[PathLike, Flag("A saved posterior.nc.", argument=True)]
    out: Out = "out/diagnose"
