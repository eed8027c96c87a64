"""Compare the scans of one connection: the unit of work that ``compare`` spreads over threads or a cluster."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayesfiber.core.errors import InputError, check_at_least
from bayesfiber.core.notes import note, note_dropped
from bayesfiber.core.progress import stage
from bayesfiber.core.subsets import spread
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.curves.comparing.scan_study import recover_subjects
from bayesfiber.curves.count import CountMixture
from bayesfiber.curves.fitting.nested_fit import NestedFit
from bayesfiber.curves.fitting.nested_problem import FEW_SCANS
from bayesfiber.curves.nested import NestedMixture
from bayesfiber.curves.pages.compare import compare_page, with_population, with_subjects
from bayesfiber.curves.population import PopulationModel
from bayesfiber.curves.regression.fit import PopulationFit
from bayesfiber.curves.scans import MAX_FIBERS, Scans
from bayesfiber.io.tables.files import write_table
from bayesfiber.io.tables.matrices import write_square
from bayesfiber.io.tractograms.files import load_tractogram
from bayesfiber.posterior.partition import rand_indices
from bayesfiber.report.page import Listing, Page, Section
from bayesfiber.shape.distinct import find_distinct
from bayesfiber.shape.space import ShapeSpace

# Where a term is tested the clusters are not the answer, and must not hold it up.
BESIDE_A_TEST, MANY_BESIDE_A_TEST = {"budget": 1600}, {"budget": 1, "draws": 20}
EVIDENCE = {"shape": ("shape",), "translation": ("translation",), "both": ("shape", "translation")}
EVIDENCE_CAPTION = "How well each kind of evidence alone finds the subjects, with the verdict of its own fit."


@dataclass(frozen=True)
class Comparison:
    """How ``compare`` treats each connection.

    ``space`` is a stored shape space to use. ``by_evidence`` also fits shape, translation, both and counts, each alone,
    and scores them against the subjects. The other fields are as in ``Scans.from_tractograms`` and ``load_tractogram``,
    and ``sampling`` goes to each model's ``fit``. ``source`` names the table of scans.
    """

    model: NestedMixture = field(default_factory=NestedMixture)
    population: PopulationModel = field(default_factory=PopulationModel)
    source: str = "the table"
    coefficients: int | Literal["auto"] = 3
    max_fibers: int | None = MAX_FIBERS
    register: str = "rigid"
    aligner: str = "fast"
    space: Path | None = None
    reference: Path | None = None
    vtk_space: str | None = None
    by_evidence: bool = False
    sampling: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Compared:
    """One connection's page, the entries for its summary, and its tables by scan."""

    page: Page
    results: dict[str, Any]
    labels: pd.DataFrame
    coclustering: pd.DataFrame
    distances: pd.DataFrame


def compare_connection(rows: pd.DataFrame, how: Comparison, folder: Path, seed: int, jobs: int | None) -> Compared:
    """Fit the scans in ``rows`` of a scan table, and write the tables and posterior into ``folder``."""
    rows = rows.set_index("scan")
    scans = _read_scans(rows, how, jobs)
    options = {**how.sampling, "seed": seed, "jobs": jobs}
    population = _regress(scans, rows, how, options)
    tested = bool(population and population.settings["term"])
    if tested and not (options.get("budget") or options.get("draws")):
        options |= BESIDE_A_TEST if len(scans) <= FEW_SCANS else MANY_BESIDE_A_TEST
    fit = how.model.fit(scans, **options)
    labels = fit.labels.set_index("scan").loc[rows.index].join(rows.filter(["subject", "group"])).reset_index()
    coclustering, distances = (table.loc[rows.index, rows.index] for table in (fit.coclustering, fit.distances))
    write_scan_tables(labels, coclustering, distances, folder)
    fit.save(folder / "posterior.nc")
    scans.space.save(folder / "space.nc")
    if how.model.shared_atoms:
        write_table(fit.shares, folder / "shares.csv")
    page = compare_page(fit, brief=tested and fit.diagnose().verdict != "ok")
    results = {"fit": fit.settings, "clusters": labels["cluster"].nunique()}
    results["cluster_diagnostics"] = fit.diagnose().summary()
    subjects = rows["subject"].to_dict() if "subject" in rows else None
    if subjects:
        recovery = recover_subjects(fit, subjects)
        page, results["subjects"] = with_subjects(page, recovery), asdict(recovery)
    if subjects and how.by_evidence:
        evidence = _by_evidence(fit, scans, how.model, list(map(subjects.get, scans.features)), options, folder)
        results["evidence"] = evidence.to_dict("records")
        section = Section("Evidence", [Listing(evidence.round(2), EVIDENCE_CAPTION)])
        page = replace(page, sections=[*page.sections[:-1], section, page.sections[-1]])
    if population:
        page, results = with_population(page, population), results | _write_population(population, folder)
    return Compared(page, results, labels, coclustering, distances)


def write_scan_tables(labels: pd.DataFrame, coclustering: pd.DataFrame, distances: pd.DataFrame, folder: Path) -> None:
    """``scans.csv``, ``coclustering.csv`` and ``distances.csv``."""
    write_table(labels, folder / "scans.csv")
    for name, table in (("coclustering", coclustering), ("distances", distances)):
        write_square(table.to_numpy(), list(table.index), folder / f"{name}.csv")


def _regress(scans: Scans, rows: pd.DataFrame, how: Comparison, options: dict[str, Any]) -> PopulationFit | None:
    table = rows.reset_index().drop(columns="path")
    table.attrs["source"] = how.source
    try:
        return how.population.fit(scans, table=table, **options)
    except InputError as error:
        # The formula suits the whole table, so too few scans with streamlines are the cause. The clusters still stand.
        note(f"The population model was not fitted. {error}")
        return None


def _write_population(population: PopulationFit, folder: Path) -> dict[str, Any]:
    """Write its posterior and tables, and give its entries of the summary."""
    population.save(folder / "population.nc")
    write_table(population.measures, folder / "measures.csv")
    results = {"population": population.settings, "icc": population.icc.to_dict("index")}
    if term := population.settings["term"]:
        write_table(population.effects, folder / "effects.csv")
        for name, table_of in (("displacements", population.along), ("mix", population.mix)):
            each = {one: table_of(one) for one in population.effects["term"]}
            write_table(pd.concat(each, names=["term"]).reset_index("term"), folder / f"{name}.csv")
        row = population.effects.set_index("term").loc[term].rename({"p": "p_value"})
        test = {"explained": population.settings["terms"][term]["explained"]}
        results["groups"] = {"term": term, **row, **test, "permutations": population.settings["resamples"]}
    return results


def _read_scans(rows: pd.DataFrame, how: Comparison, jobs: int | None) -> Scans:
    check_at_least(1, max_fibers=how.max_fibers)
    tracts, counts = {}, {}
    with stage("Reading the scans", len(rows)) as advance:
        # By name, so that the order of the table's rows does not change the result.
        for name, row in rows.sort_index().iterrows():
            whole = load_tractogram(row["path"], reference=how.reference, vtk_space=how.vtk_space)
            distinct = find_distinct(whole).first
            tracts[name] = whole.select(spread(distinct, how.max_fibers or len(whole)))
            counts[name] = len(whole) if pd.isna(row.get("count")) else int(row["count"])
            note_dropped("the scans", "exact repeats, which still count", len(whole) - len(distinct))
            note_dropped("the scans", "fibers past --max-fibers, which still count", len(distinct) - len(tracts[name]))
            if len(whole) == 0:
                note(f"Scan {name} has no streamlines. It stays in, with its count, and has no distances.")
            advance(1)
    if not any(map(len, tracts.values())):
        raise InputError(f"{rows['path'].iloc[0]} and all other scans hold no streamlines. Check what made them.")
    if how.register == "none":
        _note_if_misaligned(list(tracts.values()))
    return Scans.from_tractograms(
        tracts,
        counts=counts,
        space=ShapeSpace.load(how.space) if how.space else None,
        coefficients=how.coefficients,
        max_fibers=None,
        register=how.register,
        aligner=how.aligner,
        jobs=jobs,
    )


def _note_if_misaligned(scans: list[Tractogram]) -> None:
    centres = [np.array([line.mean(axis=0) for line in scan]) for scan in scans if len(scan) > 1]
    if len(centres) > 1:
        between = np.sqrt(np.var([each.mean(axis=0) for each in centres], axis=0).sum())
        if between > np.median([np.sqrt(each.var(axis=0).sum()) for each in centres]):
            note(
                f"The scans' mean positions vary by {between:.0f} mm, more than the fibers within a scan. If they are "
                "not in one space, leave out --register none."
            )


def _by_evidence(
    fit: NestedFit, scans: Scans, model: NestedMixture, subjects: list[Any], options: dict[str, Any], folder: Path
) -> pd.DataFrame:
    """The table of Zhang et al. 2019: each kind of evidence against the subjects."""
    models = {name: replace(model, components=components, counts=False) for name, components in EVIDENCE.items()}
    fits: dict[str, Any] = {name: fit if one == model else one.fit(scans, **options) for name, one in models.items()}
    fits["count"] = CountMixture().fit(scans.counts, **options)
    fits["count"].report(folder / "counts.html")
    rows = [
        (name, *rand_indices(one.labels["cluster"].to_numpy(), np.array(subjects)), one.diagnose().verdict)
        for name, one in fits.items()
    ]
    return pd.DataFrame(rows, columns=["evidence", "rand", "adjusted_rand", "verdict"])
