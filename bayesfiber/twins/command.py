"""The ``heritability`` command."""

from bayesfiber.io.tables.files import write_table
from bayesfiber.io.tables.matrices import write_square
from bayesfiber.running.options import command
from bayesfiber.running.outcome import Outcome
from bayesfiber.running.run import command_run
from bayesfiber.twins.model import TwinModel
from bayesfiber.twins.options import HeritabilityOptions
from bayesfiber.twins.tables import read_twins


@command(HeritabilityOptions)
def run_heritability(options: HeritabilityOptions) -> Outcome:
    with command_run(options, options.out) as run:
        study = read_twins(
            options.twins, options.traits, options.covariates, options.where, options.zeros, options.family_column
        )
        run.add_inputs(study.paths)
        fit = TwinModel().fit(study.twins.transformed(options.transform), **options.sampling())
        write_table(fit.results, run.folder / "heritability.csv")
        if study.networks:
            h2 = study.networks.square(fit.results["h2"].to_numpy())
            write_square(h2, study.networks.regions, run.folder / "h2.csv")
        return run.finish_fit(fit)
