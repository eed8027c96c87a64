"""The ``diagnose`` command."""

from bayesfiber.cli.options import DiagnoseOptions
from bayesfiber.io.tables.files import write_table
from bayesfiber.posterior.loading import load_posterior
from bayesfiber.running.options import command
from bayesfiber.running.outcome import Outcome
from bayesfiber.running.run import command_run


@command(DiagnoseOptions)
def run_diagnose(options: DiagnoseOptions) -> Outcome:
    with command_run(options, options.out) as run:
        fit = load_posterior(options.posterior)
        write_table(fit.diagnose().table.reset_index(names="quantity"), run.folder / "diagnostics.csv")
        return run.finish(fit.page(), {"fit": fit.settings, "seed": fit.settings["sampling"]["seed"]})
