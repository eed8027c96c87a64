"""The ``test`` command."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bayesfiber.along_tract.fitting.fit import AlongTractFit
from bayesfiber.along_tract.model import AlongTractModel
from bayesfiber.along_tract.page import bayes_page, tfce_page
from bayesfiber.along_tract.profiling.bundle_sets import GEOMETRY, load_bundles, read_geometry
from bayesfiber.along_tract.resampling_test import TfceResult, tfce_test
from bayesfiber.along_tract.tables.layouts import IdColumns
from bayesfiber.along_tract.tables.profiles import read_profiles
from bayesfiber.core.arguments import several
from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note
from bayesfiber.core.progress import stage
from bayesfiber.core.wording import listed
from bayesfiber.io.sources import PathLike, suffix_of
from bayesfiber.io.tables.cells import column_key
from bayesfiber.io.tables.files import write_table
from bayesfiber.running.outcome import Outcome
from bayesfiber.running.run import Run, command_run
from bayesfiber.shape.correspondence import matching_nodes


def run_test(
    nodes: PathLike | Sequence[PathLike],
    formula: str,
    out: PathLike,
    *,
    subjects: PathLike | None = None,
    method: str = "tfce",
    term: str | None = None,
    reference_levels: Mapping[str, str] | None = None,
    tracts: str | Sequence[str] = (),
    alpha: float = 0.05,
    geometry: PathLike | None = None,
    id_column: str | None = None,
    session_column: str | None = None,
    person_column: str | None = None,
    compare: str | None = None,
    permutations: int = 5000,
    extent_power: float = 2.0,
    height_power: float = 2.0,
    chains: int = 4,
    draws: int | None = None,
    budget: int | None = None,
    sampler: str = "fast",
    seed: int = 0,
    jobs: int | None = None,
    force: bool = False,
) -> Outcome:
    """Write ``results.csv`` and ``stretches.csv``; the options are those of `tfce_test` and `AlongTractModel`."""
    if method not in ("tfce", "bayes"):
        raise InputError(f"There is no method {method!r}. Choose tfce or bayes.")
    if method == "bayes" and compare is not None:
        raise InputError("--compare belongs to --method tfce; the Bayesian model uses both comparisons. Leave it out.")
    if not 0 < alpha < 1:
        raise InputError(f"--alpha is {alpha}. Give a value between 0 and 1, such as 0.05.")
    nodes, tracts = several(nodes), several(tracts)
    own: dict[str, Any] = (
        {"compare": compare, "permutations": permutations, "extent_power": extent_power, "height_power": height_power}
        if method == "tfce"
        else {"chains": chains, "draws": draws, "budget": budget, "sampler": sampler}
    )
    question: dict[str, Any] = {"term": term, "reference_levels": reference_levels or {}}
    settings = {"method": method, "formula": formula, **question, "tracts": tracts, "alpha": alpha, "seed": seed}
    settings |= {"id_column": id_column, "session_column": session_column, "person_column": person_column, **own}
    inputs = [*(path for path in nodes if not Path(path).is_dir()), subjects, geometry]
    with command_run("test", out, inputs=inputs, settings=settings, force=force) as run:
        with stage("Reading the profiles"):
            profiles, files = read_profiles(nodes, subjects, IdColumns(id_column, session_column), person_column)
        profiles = profiles.select(tracts) if tracts else profiles
        if geometry is None and files[0].with_name(GEOMETRY).is_file():
            geometry = files[0].with_name(GEOMETRY)
        run.add_inputs([*files, geometry])
        curves = _curves_of(profiles.tracts, Path(geometry)) if geometry else {}
        if method == "tfce":
            result = tfce_test(profiles, formula, **question, alpha=alpha, seed=seed, jobs=jobs, **own)
            return run.finish(tfce_page(result, curves), _write(result, run) | {"compared": result.compared})
        fit = AlongTractModel(formula, **question, probability=1 - alpha).fit(profiles, seed=seed, jobs=jobs, **own)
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
