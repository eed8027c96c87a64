"""The ``test`` command."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from bayesfiber.along_tract.options import AlongTractOptions, StudyOptions
from bayesfiber.along_tract.tables.long import Wanted
from bayesfiber.along_tract.tables.profiles import read_profiles
from bayesfiber.core.arguments import several
from bayesfiber.core.errors import InputError
from bayesfiber.core.progress import stage
from bayesfiber.io.tables.files import write_table
from bayesfiber.networks.tables import holds_networks, read_scan_networks
from bayesfiber.running.options import command
from bayesfiber.running.outcome import Outcome
from bayesfiber.running.run import Run, command_run
from bayesfiber.studies.covariates import IdColumns
from bayesfiber.studies.effects import effect_meaning
from bayesfiber.studies.formula import split_formula
from bayesfiber.studies.study import Study
from bayesfiber.studies.tract_profiles import TractProfiles


@command(AlongTractOptions)
def run_test(options: AlongTractOptions) -> Outcome:
    question = options.values("formula", "term", "family_column") | {"reference_levels": options.reference_levels or {}}
    tables = [Path(path) for path in several(options.nodes)]
    with command_run(options, options.out) as run:
        test = _test_networks if len(tables) == 1 and holds_networks(tables[0]) else _test_profiles
        return test(tables, question, options, run)


def read_study(
    tables: list[Path], formula: str, named: list[str], options: StudyOptions, run: Run
) -> tuple[TractProfiles, list[Path]]:
    """The profiles that the options select, and their files. ``named`` is other text that may name a covariate."""
    wanted = Wanted(split_formula(formula)[0], " ".join([formula, *options.where, options.person_column or "", *named]))
    run.add_inputs(table for table in tables if table.is_file())
    with stage("Reading the profiles"):
        profiles, files = read_profiles(tables, options.subjects, _id_columns(options), wanted)
    run.add_inputs(files)
    profiles = replace(profiles.where(options.where), keep_directions=options.keep_directions)
    return profiles.select(options.tracts) if options.tracts else profiles, files


# Each branch imports its own method, which takes longer than a small study takes to test.
def _test_profiles(tables: list[Path], question: dict[str, Any], options: AlongTractOptions, run: Run) -> Outcome:
    from bayesfiber.along_tract.page import bayes_page, tfce_page
    from bayesfiber.along_tract.painting import find_geometry, write_painted
    from bayesfiber.along_tract.resampling_test import tfce_test

    if options.method == "bayes" and options.compare is not None:
        raise InputError("--compare belongs to --method tfce; the Bayesian model of profiles uses both. Leave it out.")
    profiles, files = read_study(tables, options.formula, [options.family_column or ""], options, run)
    curves = find_geometry(options.geometry, files[0], profiles.tracts, run)
    result: Any
    if options.method == "tfce":
        own = options.values("alpha", "compare", "permutations", "extent_power", "height_power", "seed", "jobs")
        result = tfce_test(profiles, **question, **own)
        write_table(result.tracts, run.folder / "tracts.csv")
        page, more = tfce_page(result, curves), {"compared": result.compared}
    else:
        from bayesfiber.along_tract.model import AlongTractModel

        result = AlongTractModel(**question, probability=1 - options.alpha).fit(profiles, **options.sampling())
        result.save(run.folder / "posterior.nc")
        if len(result.study.tested) > 1:
            write_table(result.contrasts, run.folder / "contrasts.csv")
        page, more = bayes_page(result, curves), {"fit": result.settings}
    write_table(result.results, run.folder / "results.csv")
    write_table(result.stretches, run.folder / "stretches.csv")
    write_painted(result.results.assign(passed=result.passed), curves, run.folder / "effects")
    return run.finish(page, _described(result.study) | more | {"stretches": result.stretches.to_dict("records")})


def _test_networks(tables: list[Path], question: dict[str, Any], options: AlongTractOptions, run: Run) -> Outcome:
    from bayesfiber.networks.model import NetworkModel
    from bayesfiber.networks.resampling_test import network_test

    if options.tracts or options.geometry:
        raise InputError(f"{tables[0]} holds networks, which have no tracts. Leave out --tract and --geometry.")
    networks, files = read_scan_networks(tables[0], options.subjects, _id_columns(options))
    run.add_inputs([*tables, *files])
    networks = networks.where(options.where)
    if options.method == "bayes":
        model = NetworkModel(**question, compare=options.compare, probability=1 - options.alpha)
        fit = model.fit(networks, **options.sampling())
        write_table(fit.results, run.folder / "results.csv")
        return run.finish_fit(fit, {"connections": fit.connections.head(1000).to_dict("records")})
    own = options.values("alpha", "compare", "permutations", "threshold", "seed", "jobs")
    result = network_test(networks, **question, **own)
    write_table(result.results, run.folder / "results.csv")
    write_table(result.subnetworks, run.folder / "subnetworks.csv")
    found = {"compared": result.comparison.compared, "connections": result.connections.head(1000).to_dict("records")}
    return run.finish(result.page(), _described(result.study) | found)


def _id_columns(options: StudyOptions) -> IdColumns:
    return IdColumns(options.id_column, options.session_column, options.person_column)


def _described(study: Study) -> dict[str, Any]:
    return {
        "term": study.term,
        "effect": effect_meaning(study),
        "reference_levels": study.design.references,
        "scans": len(study.scans),
        "subjects": study.people,
    }
