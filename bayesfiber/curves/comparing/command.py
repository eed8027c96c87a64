"""The ``compare`` command."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note, note_dropped
from bayesfiber.core.parallel import map_threads
from bayesfiber.curves.comparing.connection import Comparison, compare_connection
from bayesfiber.curves.comparing.connections import compare_connections
from bayesfiber.curves.comparing.scan_study import check_groups, trait_extremes
from bayesfiber.curves.comparing.scan_tables import read_scan_table
from bayesfiber.curves.given_space import adopt_space
from bayesfiber.curves.nested import NestedMixture
from bayesfiber.curves.scans import MAX_FIBERS
from bayesfiber.posterior.sampling import Mapper, chains_run_by
from bayesfiber.running.dask_cluster import dask_client
from bayesfiber.running.outcome import Outcome
from bayesfiber.running.run import command_run


def run_compare(
    scans: str | Path,
    out: str | Path,
    *,
    components: str | Sequence[str] = ("shape", "translation"),
    counts: bool = False,
    shared_atoms: bool = False,
    register: str = "none",
    trait: str | None = None,
    extremes: int | None = None,
    by_evidence: bool = False,
    coefficients: int | Literal["auto"] = 3,
    max_fibers: int | None = MAX_FIBERS,
    max_sampled: int | None = NestedMixture.max_sampled,
    max_clusters: int | None = None,
    max_components: int | None = None,
    space: str | Path | None = None,
    aligner: str = "fast",
    reference: str | Path | None = None,
    vtk_space: str | None = None,
    chains: int = 4,
    draws: int | None = None,
    budget: int | None = None,
    temperatures: int = 1,
    sampler: str = "fast",
    scheduler: str | None = None,
    seed: int = 0,
    jobs: int | None = None,
    force: bool = False,
) -> Outcome:
    """Cluster the scans of a table by their fibers, and answer what its other columns ask.

    The settings are those of `Scans.from_tractograms`, `NestedMixture` and its ``fit``.

    Parameters
    ----------
    scans
        Columns ``scan`` and ``path``, and optionally ``subject``, ``group``, ``connection`` and ``count``.
    trait, extremes
        A numeric column whose ``extremes`` lowest and highest subjects are the groups.
    by_evidence
        Also fit shape, translation, both and counts, each alone, and score them against the subjects. A table with a
        ``connection`` and a ``subject`` column always asks for this.
    space
        A stored shape space to use.
    scheduler
        The address of a Dask scheduler. Its workers take the connections or, if there is only one, the chains.
    """
    limits: dict[str, Any] = {"max_clusters": max_clusters, "max_components": max_components}
    limits["max_sampled"] = max_sampled or None
    how = Comparison(
        model=NestedMixture(components, counts=counts, shared_atoms=shared_atoms, **limits, temperatures=temperatures),
        coefficients=coefficients,
        max_fibers=max_fibers or None,
        register=register,
        aligner=aligner,
        space=Path(space) if space else None,
        reference=Path(reference) if reference else None,
        vtk_space=vtk_space,
        by_evidence=by_evidence,
        sampling={"chains": chains, "draws": draws, "budget": budget, "sampler": sampler},
    )
    settings = asdict(how) | {"trait": trait, "extremes": extremes, "seed": seed}
    inputs = [scans, how.space, how.reference]
    with command_run("compare", out, inputs=inputs, settings=settings, force=force) as run, ExitStack() as stack:
        table = _with_groups(read_scan_table(scans, trait), str(scans), extremes)
        if how.by_evidence and "subject" not in table:
            raise InputError(f"{scans} has no column subject, which --by-evidence scores against. Add it.")
        run.add_inputs(table["path"])
        if space:
            adopt_space(space, settings)
        # Workers may start in another folder.
        table["path"] = [path.resolve() for path in table["path"]]
        how = replace(
            how,
            space=how.space and Path(how.space).resolve(),
            reference=how.reference and Path(how.reference).resolve(),
        )
        remote = _mapper(stack.enter_context(dask_client(scheduler, None))) if scheduler else None
        if "connection" in table and table["connection"].nunique() > 1:
            return compare_connections(run, table, how, seed, remote or partial(map_threads, jobs=jobs))
        if remote:
            stack.enter_context(chains_run_by(remote))
        compared = compare_connection(
            table, replace(how, by_evidence=how.by_evidence or "connection" in table), run.folder, seed, jobs
        )
        return run.finish(compared.page, compared.results)


def _with_groups(table: pd.DataFrame, source: str, extremes: int | None) -> pd.DataFrame:
    subject = table["subject" if "subject" in table else "scan"]
    if "trait" in table:
        if "group" in table:
            note(f"{source}: the groups are the extremes of the trait, so the column group is not used.")
        try:
            table["group"] = subject.map(trait_extremes(table["trait"].groupby(subject).mean().to_dict(), extremes))
        except InputError as error:
            raise InputError(f"{source}: {error}") from None
    elif extremes:
        raise InputError("--extremes counts subjects at the ends of a trait. Name its column with --trait.")
    if "group" in table:
        grouped = table["group"].notna()
        note_dropped("the group test", "scans that are in no group", table["scan"][~grouped].nunique())
        check_groups(table["group"][grouped].tolist(), subject[grouped].tolist(), source)
    return table


def _mapper(client: Any) -> Mapper:
    return lambda function, items: client.gather([client.submit(function, item, pure=False) for item in items])
