"""The ``compare`` command."""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import collect_notes
from bayesfiber.core.parallel import map_threads
from bayesfiber.curves.comparing.connection import Comparison, compare_connection
from bayesfiber.curves.comparing.connections import compare_connections
from bayesfiber.curves.comparing.scan_study import check_groups, trait_extremes
from bayesfiber.curves.comparing.scan_tables import read_scan_table
from bayesfiber.curves.given_space import adopt_space
from bayesfiber.curves.nested import NestedMixture
from bayesfiber.curves.options import CompareOptions
from bayesfiber.curves.population import PopulationModel
from bayesfiber.curves.regression.study import design_of
from bayesfiber.posterior.sampling import Mapper, chains_run_by
from bayesfiber.running.dask_cluster import dask_client
from bayesfiber.running.options import command
from bayesfiber.running.outcome import Outcome
from bayesfiber.running.run import command_run


@command(CompareOptions)
def run_compare(options: CompareOptions) -> Outcome:
    chosen = options.values("components", "counts", "shared_atoms", "max_clusters", "max_components", "temperatures")
    chosen["max_sampled"] = options.max_sampled or None
    if options.paper:
        chosen = {name: value for name, value in chosen.items() if name != "shared_atoms" and value is not None}
    if options.term and not options.formula and options.term != "group":
        raise InputError(
            f"There is no formula with a term {options.term!r}. Give one, as in --formula '~ group + age'."
        )
    how = Comparison(
        model=NestedMixture.paper(**chosen) if options.paper else NestedMixture(**chosen),
        register=options.register or ("centre" if options.paper else "rigid"),
        max_fibers=options.max_fibers or None,
        # Workers may start in another folder.
        space=Path(options.space).resolve() if options.space else None,
        reference=Path(options.reference).resolve() if options.reference else None,
        sampling=options.values("chains", "draws", "budget", "sampler"),
        **options.values("coefficients", "aligner", "vtk_space", "by_evidence"),
    )
    with command_run(options, options.out) as run, ExitStack() as stack:
        formula = options.formula or None
        table = _with_groups(read_scan_table(options.scans, options.trait), options)
        formula = formula or ("~ group" if "group" in table else None)
        population = PopulationModel(formula, term=options.term)
        how = replace(how, population=population, source=str(options.scans))
        with collect_notes():
            # A formula that cannot work is refused before any scan is read.
            design_of(table.drop_duplicates("scan"), formula, options.term, how.source)
        run.settings |= {"formula": formula, "register": how.register, "shared_atoms": how.model.shared_atoms}
        if how.by_evidence and "subject" not in table:
            raise InputError(f"{options.scans} has no column subject, which --by-evidence scores against. Add it.")
        run.add_inputs(table["path"])
        if options.space:
            adopt_space(options.space, run.settings)
        table["path"] = [path.resolve() for path in table["path"]]
        remote = _mapper(stack.enter_context(dask_client(options.scheduler, None))) if options.scheduler else None
        # The paper's table asks which evidence finds a person again, so it needs people with several scans.
        repeats = "subject" in table and table["subject"].nunique() < table["scan"].nunique()
        how = replace(how, by_evidence=how.by_evidence or ("connection" in table and repeats))
        if "connection" in table and table["connection"].nunique() > 1:
            return compare_connections(run, table, how, options.seed, remote or partial(map_threads, jobs=options.jobs))
        if remote:
            stack.enter_context(chains_run_by(remote))
        compared = compare_connection(table, how, run.folder, options.seed, options.jobs)
        return run.finish(compared.page, compared.results)


def _with_groups(table: pd.DataFrame, options: CompareOptions) -> pd.DataFrame:
    source, extremes = str(options.scans), options.extremes
    subject = table["subject" if "subject" in table else "scan"]
    if options.trait:
        try:
            table["group"] = subject.map(trait_extremes(table["trait"].groupby(subject).mean().to_dict(), extremes))
        except InputError as error:
            raise InputError(f"{source}: {error}") from None
    elif extremes:
        raise InputError("--extremes counts subjects at the ends of a trait. Name its column with --trait.")
    if "group" in table and not options.formula:
        grouped = table["group"].notna()
        check_groups(table["group"][grouped].tolist(), subject[grouped].tolist(), source)
    if "group" in table:
        # Groups that are coded 1, 2, 3 are still groups.
        table["group"] = table["group"].astype("category")
    return table


def _mapper(client: Any) -> Mapper:
    return lambda function, items: client.gather([client.submit(function, item, pure=False) for item in items])
