"""The ``heritability`` command."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note, note_dropped
from bayesfiber.io.matrices import write_square
from bayesfiber.io.sources import PathLike, stem_of
from bayesfiber.io.tables import write_table
from bayesfiber.io.twin_tables import TwinStudy, read_twins
from bayesfiber.models.twin import TwinModel
from bayesfiber.models.twin_data import transformed
from bayesfiber.workflows.outcome import Outcome
from bayesfiber.workflows.run import command_run


def run_heritability(
    twins: PathLike,
    out: PathLike,
    *,
    traits: Sequence[str] | None = None,
    covariates: str | None = None,
    where: Sequence[str] = (),
    transform: str = "none",
    zeros: str = "auto",
    seed: int = 0,
    chains: int = 4,
    draws: int | None = None,
    sampler: str = "fast",
    jobs: int | None = None,
    force: bool = False,
) -> Outcome:
    """Fit the ACE model to each trait or connection, and write ``heritability.csv``; see `read_twins`.

    ``zeros`` is ``keep``, ``missing``, or ``auto``: missing in the means and maxima that ``connectome`` writes.
    """
    if zeros not in ("auto", "keep", "missing"):
        raise InputError(f"--zeros is {zeros!r}. Choose auto, keep or missing.")
    settings = {"traits": traits, "covariates": covariates, "where": list(where), "transform": transform}
    settings |= {"zeros": zeros, "sampler": sampler}
    numbers = {"seed": seed, "chains": chains, "draws": draws}
    with command_run("heritability", Path(out), inputs=[Path(twins)], settings=settings | numbers, force=force) as run:
        study = read_twins(twins, traits=traits, covariates=covariates, where=where)
        run.add_inputs(study.paths)
        data = study.twins
        if _zeros_are_missing(study, zeros):
            note_dropped(data.name, "values of 0, as missing", int((data.values == 0).sum()))
            data = replace(data, values=np.where(data.values == 0, np.nan, data.values))
        data = transformed(data, transform)
        fit = TwinModel().fit(data, seed=seed, chains=chains, draws=draws, sampler=sampler, jobs=jobs)
        regions = list(study.networks.regions) if study.networks else None
        fit = replace(fit, settings={**fit.settings, "transform": transform, "regions": regions})
        write_table(fit.table, run.folder / "heritability.csv")
        if study.networks:
            h2 = study.networks.square(fit.table["h2"].to_numpy())
            write_square(h2, study.networks.regions, run.folder / "h2.csv")
        return run.finish_fit(fit)


def _zeros_are_missing(study: TwinStudy, zeros: str) -> bool:
    stems = [stem_of(path) for path in study.paths]
    if zeros == "auto" and stems and all(stem == "length" or stem.startswith(("mean_", "max_")) for stem in stems):
        note(f"In {study.paths[0].name}, 0 stands for no connection, so it counts as missing; see --zeros.")
        return True
    return zeros == "missing"
