"""The ``normative`` command."""

from pathlib import Path

import numpy as np

from bayesfiber.along_tract.command import read_study
from bayesfiber.core.arguments import several
from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import collect_notes
from bayesfiber.core.progress import stage
from bayesfiber.io.output.file_names import safe_file_names
from bayesfiber.io.tables.files import write_table
from bayesfiber.normative.fit import NormativeFit
from bayesfiber.normative.model import NormativeModel
from bayesfiber.normative.options import NormativeOptions
from bayesfiber.normative.page import scores_page
from bayesfiber.normative.scores import NormativeScores, joined
from bayesfiber.posterior.loading import load_posterior
from bayesfiber.report.html import write_page
from bayesfiber.running.options import command
from bayesfiber.running.outcome import Outcome
from bayesfiber.running.run import Run, command_run
from bayesfiber.studies.conditions import rows_where

_USUAL_PAGES = 5


@command(NormativeOptions)
def run_normative(options: NormativeOptions) -> Outcome:
    tables = [Path(path) for path in several(options.nodes)]
    with command_run(options, options.out) as run:
        if options.norm is None:
            fit, scores = _fit_and_score(tables, options, run)
        else:
            if not isinstance(fit := load_posterior(options.norm), NormativeFit):
                raise InputError(f"{options.norm} holds no norm. Give the posterior.nc that normative wrote.")
            scores = fit.score(read_study(tables, fit.settings["formula"], [], options, run)[0])
        write_table(scores.scores, run.folder / "scores.csv")
        write_table(scores.people, run.folder / "people.csv")
        _write_pages(scores, fit, several(options.pages), run.folder / "people")
        return run.finish(scores_page(scores, fit), {"fit": fit.settings, "scans": len(scores.people)})


def _fit_and_score(tables: list[Path], options: NormativeOptions, run: Run) -> tuple[NormativeFit, NormativeScores]:
    conditions, model = several(options.controls), NormativeModel(str(options.formula))
    profiles = read_study(tables, model.formula, conditions, options, run)[0]
    healthy = rows_where(profiles.scans, conditions, profiles.covariates_name, "--controls")
    fit = model.fit(profiles.of_scans(healthy), **options.sampling())
    fit.save(run.folder / "posterior.nc")
    with collect_notes():  # The fit has noted the same.
        scores = model.held_out(profiles.of_scans(healthy))
    return fit, scores if healthy.all() else joined(fit.score(profiles.of_scans(~healthy)), scores)


def _write_pages(scores: NormativeScores, fit: NormativeFit, wanted: list[str], folder: Path) -> None:
    if wanted == ["all"]:
        rows = np.arange(len(scores.people))
    elif wanted:
        rows = np.unique(np.concatenate([scores.rows_of(name) for name in wanted]))
    else:
        rows = scores.people.query("not control").nsmallest(_USUAL_PAGES, "p").index.to_numpy()
    with stage("Writing each person's page", len(rows)) as advance:
        for row, name in zip(rows, safe_file_names(scores.names[rows]), strict=True):
            write_page(scores_page(scores.select(np.array([row])), fit), folder / f"{name}.html", False)
            advance(1)
