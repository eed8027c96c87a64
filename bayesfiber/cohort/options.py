"""The options of ``cohort``."""

from dataclasses import KW_ONLY, dataclass
from typing import Annotated

from bayesfiber.core.arguments import PathLike
from bayesfiber.running.options import (
    Flag,
    Out,
    SeedOptions,
)


@dataclass(frozen=True)
class CohortOptions(SeedOptions):
    """Run track, connectome, segment and profile on every scan of a study, and write the group tables.

    The output is a BIDS derivative. Without a ``scheduler``, worker processes are started, so a script needs
    ``if __name__ == "__main__":``. The outcome's ``failures`` has a line for each step of a scan that failed.

    Examples
    --------
    >>> bf.run_cohort("study", "study/derivatives/bayesfiber", dry_run=True).answer
    """

    command = "cohort"
    judged = True
    after_interrupt = "Finished steps are kept; run again to go on."

    source: Annotated[
        PathLike, Flag("A BIDS, QSIPrep, QSIRecon or pyAFQ folder, or a table of scans.", argument=True, read=False)
    ]
    out: Out = "out/cohort"
    _: KW_ONLY
    config: Annotated[PathLike | None, Flag("TOML file of steps; by default the folder's cohort.toml.")] = None
    scheduler: Annotated[str | None, Flag("Address of a Dask scheduler; by default one is started.")] = None
    dry_run: Annotated[bool, Flag("List what was found and would be done.")] = False
    jobs: Annotated[int | None, Flag("Local workers; one a core.", low=1, high=1024)] = None
    force: Annotated[bool, Flag("Repeat the steps that are up to date, too.")] = False
