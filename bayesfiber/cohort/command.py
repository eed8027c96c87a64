"""The ``cohort`` command."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from bayesfiber.cohort.bids import find_bids_scans
from bayesfiber.cohort.derivative import check_derivative, open_derivative
from bayesfiber.cohort.edits import GroupEdits
from bayesfiber.cohort.group import write_group_tables
from bayesfiber.cohort.options import CohortOptions
from bayesfiber.cohort.page import cohort_page
from bayesfiber.cohort.plan import CONFIG, Plan, read_plan
from bayesfiber.cohort.quality import write_quality
from bayesfiber.cohort.scan_task import FAILED, TO_RUN, Progress, survey_scan
from bayesfiber.cohort.scans import CohortScan
from bayesfiber.cohort.steps import check_inputs_outside, check_settings
from bayesfiber.cohort.tables import read_cohort_table
from bayesfiber.cohort.tasks import process_on
from bayesfiber.cohort.trees import data_sets
from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import Ledger, collect_notes
from bayesfiber.core.parallel import worker_count
from bayesfiber.core.progress import stage
from bayesfiber.core.wording import counted
from bayesfiber.io.output.atomic import scratch_beside
from bayesfiber.running.dask_cluster import dask_client, require_extra
from bayesfiber.running.options import command
from bayesfiber.running.outcome import Outcome
from bayesfiber.running.run import command_run


@command(CohortOptions)
def run_cohort(options: CohortOptions) -> Outcome:
    source, folder = Path(options.source), Path(options.out).absolute()
    require_extra("distributed")
    with collect_notes() as ledger, stage("Finding the scans"):
        toml = Path(options.config) if options.config is not None else _config_beside(source)
        if source.is_dir():
            require_extra("bids")
        plan, scans = read_plan(
            toml, find_bids_scans(source) if source.is_dir() else read_cohort_table(source), options.seed
        )
        check_settings(plan)
        check_derivative(Path(options.out))
        check_inputs_outside(source, scans, plan, folder)
    if options.dry_run:
        progress = [survey_scan(scan, plan, folder, options.force, read=True) for scan in scans]
        return Outcome(
            Path(options.out),
            _listing(scans, progress),
            None,
            tuple(ledger.lines()),
            _failures(scans, progress),
            written=False,
        )
    with open_derivative(folder):
        progress = [survey_scan(scan, plan, folder, options.force, read=False) for scan in scans]
        if pending := [at for at, one in enumerate(progress) if TO_RUN in one.states.values()]:
            workers = min(worker_count(options.jobs), len(pending))
            threads = 1 if options.scheduler else worker_count(options.jobs) // workers
            with (
                dask_client(options.scheduler, workers) as client,
                stage(f"Processing {counted(len(pending), 'scan')}", len(pending)) as advance,
            ):
                for at, result in process_on(client, scans, pending, plan, (folder, options.force, threads)):
                    progress[at] = result
                    advance(1)
        inputs = [
            toml,
            *([one / "participants.tsv" for one in data_sets(source.absolute())] if source.is_dir() else [source]),
        ]
        outcome = _write_group(scans, progress, plan, options, ledger, [one for one in inputs if one and one.exists()])
    failures = _failures(scans, progress)
    if all(one.errors and not any(map(one.finished, plan.steps)) for one in progress):
        raise InputError(
            f"Every scan failed; {Path(options.out) / 'report.html'} lists them. The first is {failures[0]}"
        )
    return replace(outcome, path=Path(options.out) / "report.html", failures=failures)


def _config_beside(source: Path) -> Path | None:
    places = (source, source / "code") if source.is_dir() else (source.parent,)
    return next((place / CONFIG for place in places if (place / CONFIG).is_file()), None)


def _write_group(
    scans: Sequence[CohortScan],
    progress: Sequence[Progress],
    plan: Plan,
    options: CohortOptions,
    ledger: Ledger,
    inputs: list[Path],
) -> Outcome:
    out = Path(options.out).absolute()
    with scratch_beside(out / "group") as scratch:
        with command_run(options, scratch / "new") as run:
            run.add_inputs(inputs)
            run.settings["steps"] = plan.steps
            run.ledger.notes.extend(ledger.notes)
            run.ledger.dropped.update(ledger.dropped)
            with stage("Writing the group tables"):
                uses = write_group_tables(scans, progress, plan, out, run.folder)
                quality = write_quality(scans, progress, plan, out, run.folder)
            edits = GroupEdits.found(out, run.folder, options.force)
            failed = [
                {"scan": scan.id, "step": step, "error": error}
                for scan, one in zip(scans, progress, strict=True)
                for step, error in one.errors.items()
            ]
            steps = {step: Counter(one.states[step] for one in progress) for step in plan.steps}
            results = {"scans": len(scans), "subjects": len({scan.subject for scan in scans}), "steps": steps}
            results |= {"failed": failed, "outlying": quality.table.loc[quality.table["outlying"], "scan"].tolist()}
            outcome = run.finish(cohort_page(quality, steps, plan.steps, failed, uses), results)
        edits.replace(scratch / "new")
    return outcome


def _failures(scans: Sequence[CohortScan], progress: Sequence[Progress]) -> tuple[str, ...]:
    pairs = zip(scans, progress, strict=True)
    return tuple(f"{scan.id}, {step}: {error}" for scan, one in pairs for step, error in one.errors.items())


def _listing(scans: Sequence[CohortScan], progress: Sequence[Progress]) -> str:
    lines = []
    for scan, one in zip(scans, progress, strict=True):
        states = (f"{step} {'cannot run' if state == FAILED else state}" for step, state in one.states.items())
        lines += [f"{scan.id}: {', '.join(states) or 'no steps'}"]
        lines += [f"    {role}: {path}" for role, path in scan.files.items()]
    work = sum(list(one.states.values()).count(TO_RUN) for one in progress)
    found = f"Found {counted(len(scans), 'scan')} of {counted(len({scan.subject for scan in scans}), 'subject')}"
    return "\n".join([*lines, f"{found}, with {counted(work, 'step')} to run. Nothing was written."])
