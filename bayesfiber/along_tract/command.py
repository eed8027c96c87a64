"""The ``test`` command."""

from pathlib import Path
from typing import Any

import numpy as np

from bayesfiber.along_tract.fitting.fit import AlongTractFit
from bayesfiber.along_tract.model import AlongTractModel
from bayesfiber.along_tract.options import AlongTractOptions
from bayesfiber.along_tract.page import bayes_page, tfce_page
from bayesfiber.along_tract.profiling.bundle_sets import GEOMETRY, load_bundles, read_geometry
from bayesfiber.along_tract.resampling_test import TfceResult, tfce_test
from bayesfiber.along_tract.tables.layouts import IdColumns
from bayesfiber.along_tract.tables.profiles import read_profiles
from bayesfiber.core.arguments import several
from bayesfiber.core.notes import note
from bayesfiber.core.progress import stage
from bayesfiber.core.wording import listed
from bayesfiber.io.sources import suffix_of
from bayesfiber.io.tables.cells import column_key
from bayesfiber.io.tables.files import write_table
from bayesfiber.running.options import command
from bayesfiber.running.outcome import Outcome
from bayesfiber.running.run import Run, command_run
from bayesfiber.shape.correspondence import matching_nodes


@command(AlongTractOptions)
def run_test(options: AlongTractOptions) -> Outcome:
    question: dict[str, Any] = {"term": options.term, "reference_levels": options.reference_levels or {}}
    geometry = options.geometry
    with command_run(options, options.out) as run:
        with stage("Reading the profiles"):
            profiles, files = read_profiles(
                several(options.nodes),
                options.subjects,
                IdColumns(options.id_column, options.session_column),
                options.person_column,
            )
        profiles = profiles.select(options.tracts) if options.tracts else profiles
        if geometry is None and files[0].with_name(GEOMETRY).is_file():
            geometry = files[0].with_name(GEOMETRY)
        run.add_inputs([*files, geometry])
        curves = _curves_of(profiles.tracts, Path(geometry)) if geometry else {}
        if options.method == "tfce":
            own = options.values("alpha", "compare", "permutations", "extent_power", "height_power", "seed", "jobs")
            result = tfce_test(profiles, options.formula, **question, **own)
            return run.finish(tfce_page(result, curves), _write(result, run) | {"compared": result.compared})
        fit = AlongTractModel(options.formula, **question, probability=1 - options.alpha).fit(
            profiles, **options.sampling()
        )
        fit.save(run.folder / "posterior.nc")
        if len(fit.study.tested) > 1:
            write_table(fit.contrasts, run.folder / "contrasts.csv")
        return run.finish(bayes_page(fit, curves), _write(fit, run) | {"fit": fit.settings})


def _write(result: TfceResult | AlongTractFit, run: Run) -> dict[str, Any]:
    """Write the tables, and give the summary's entries."""
    write_table(result.results, run.folder / "results.csv")
    write_table(result.stretches, run.folder / "stretches.csv")
    study = result.study
    return {
        "term": study.term,
        "effect": study.effect_meaning,
        "reference_levels": study.design.references,
        "scans": len(study.scans),
        "subjects": study.subject[-1] + 1,
        "stretches": result.stretches.to_dict("records"),
    }


def _curves_of(tracts: list[str], path: Path) -> dict[str, np.ndarray]:
    if suffix_of(path) in (".csv", ".tsv", ".xlsx"):
        known = read_geometry(path)
    else:
        bundles = {name: bundle for name, bundle in load_bundles([path]).items() if len(bundle)}
        known = {
            name: matching_nodes(one.select(slice(None, None, len(one) // 30 + 1)), 100)
            for name, one in bundles.items()
        }
        note(
            f"{path.name}: nodes are painted as profile orders them: left to right, back to front or upwards. "
            "Another program's may run the other way."
        )
    by_key = {column_key(name): curves for name, curves in known.items()}
    if unknown := [tract for tract in tracts if column_key(tract) not in by_key]:
        note(f"{path.name} lacks these tracts, so they are not painted: {listed(unknown, 5)}.")
    return {tract: by_key[column_key(tract)] for tract in tracts if tract not in unknown}
