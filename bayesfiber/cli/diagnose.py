"""The ``diagnose`` command."""

from bayesfiber.io.sources import PathLike
from bayesfiber.io.tables.files import write_table
from bayesfiber.posterior.loading import load_posterior
from bayesfiber.running.outcome import Outcome
from bayesfiber.running.run import command_run


def run_diagnose(posterior: PathLike, out: PathLike, *, force: bool = False) -> Outcome:
    """Write the report, summary and ``diagnostics.csv`` of a saved posterior."""
    with command_run("diagnose", out, inputs=[posterior], settings={}, force=force) as run:
        fit = load_posterior(posterior)
        write_table(fit.diagnose().table.reset_index(names="quantity"), run.folder / "diagnostics.csv")
        return run.finish(fit._page(), {"fit": fit.settings, "seed": fit.settings["sampling"]["seed"]})
