"""The ``heritability`` command."""

from collections.abc import Sequence
from typing import Any

from bayesfiber.io.sources import PathLike
from bayesfiber.io.tables.files import write_table
from bayesfiber.io.tables.matrices import write_square
from bayesfiber.running.outcome import Outcome
from bayesfiber.running.run import command_run
from bayesfiber.twins.model import TwinModel
from bayesfiber.twins.tables import read_twins


def run_heritability(
    twins: PathLike,
    out: PathLike,
    *,
    traits: str | Sequence[str] | None = None,
    covariates: str | None = None,
    where: str | Sequence[str] = (),
    transform: str = "none",
    zeros: str = "auto",
    seed: int = 0,
    chains: int = 4,
    draws: int | None = None,
    budget: int | None = None,
    sampler: str = "fast",
    jobs: int | None = None,
    force: bool = False,
) -> Outcome:
    """Fit the ACE model to each trait or connection, and write ``heritability.csv``; see `load_twins`."""
    sampling: dict[str, Any] = {"seed": seed, "chains": chains, "draws": draws, "budget": budget, "sampler": sampler}
    settings = {"traits": traits, "covariates": covariates, "where": where, "transform": transform, "zeros": zeros}
    with command_run("heritability", out, inputs=[twins], settings=settings | sampling, force=force) as run:
        study = read_twins(twins, traits, covariates, where, zeros)
        run.add_inputs(study.paths)
        fit = TwinModel().fit(study.twins.transformed(transform), **sampling, jobs=jobs)
        write_table(fit.results, run.folder / "heritability.csv")
        if study.networks:
            h2 = study.networks.square(fit.results["h2"].to_numpy())
            write_square(h2, study.networks.regions, run.folder / "h2.csv")
        return run.finish_fit(fit)
