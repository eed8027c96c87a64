"""One scan's way through the steps: the task that a worker runs."""

import traceback
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from bayesfiber.cohort.derivative import held, is_derivative
from bayesfiber.cohort.plan import Plan
from bayesfiber.cohort.records import StepRecord
from bayesfiber.cohort.scans import CohortScan
from bayesfiber.cohort.steps import arguments, earlier_steps, run_step
from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import collect_notes

RAN, CURRENT, TO_RUN, FAILED, SKIPPED = "ran", "up to date", "to run", "failed", "skipped"


@dataclass(frozen=True, slots=True)
class Progress:
    """The state of each step, and why those that failed did."""

    states: dict[str, str]
    errors: dict[str, str]

    def finished(self, step: str) -> bool:
        """Whether a step's result can be used."""
        return self.states.get(step) in (RAN, CURRENT)


def survey_scan(scan: CohortScan, plan: Plan, out: Path, force: bool, read: bool) -> Progress:
    """What a run would do. It writes nothing; without ``read`` it opens no input either."""

    def look(step: str, given: dict[str, Any]) -> str:
        record = StepRecord(out / scan.folder / step)
        return (
            CURRENT
            if not force and record.has_result() and record.is_current(record.fingerprint(given, read))
            else TO_RUN
        )

    return _each_step(scan, plan, out, look)


def process_scan(scan: CohortScan, plan: Plan, out: Path, force: bool, jobs: int) -> Progress:
    """Bring a scan's results up to date. Each step is on disk before the next starts."""

    def work(step: str, given: dict[str, Any]) -> str:
        record = StepRecord(out / scan.folder / step)
        fingerprint = record.fingerprint(given)
        if not force and record.is_current(fingerprint):
            record.save(fingerprint)
            return CURRENT
        record.forget()
        record.save(fingerprint, run_step(step, given, scan, out, jobs))
        return RAN

    if not is_derivative(out):
        raise InputError(f"A worker cannot see {out}. Workers must share the coordinator's files, at the same paths.")
    # The lock holds back a rerun while a killed run's task is still at work. One BLAS thread fixes the order of
    # sums, so that results do not depend on how the worker was started.
    with held(out / scan.folder, wait=True), threadpool_limits(1):
        return _each_step(scan, plan, out, work)


def failure_in_words(error: BaseException) -> str:
    """Bad input explains itself; anything else gets its type and place."""
    if isinstance(error, InputError):
        return str(error)
    frames = traceback.extract_tb(error.__traceback__)
    place = f" (in {Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{place}"


def _each_step(scan: CohortScan, plan: Plan, out: Path, act: Callable[[str, dict[str, Any]], str]) -> Progress:
    states: dict[str, str] = {}
    errors: dict[str, str] = {}
    for step in plan.steps:
        try:
            earlier = {states[name] for name in earlier_steps(step, plan, scan)}
            if earlier & {FAILED, SKIPPED}:
                states[step] = SKIPPED
                continue
            with collect_notes():
                given = arguments(step, plan, scan, out)
                states[step] = TO_RUN if TO_RUN in earlier else act(step, given)
        except Exception as error:  # Whatever one scan does, the others must finish.
            states[step], errors[step] = FAILED, failure_in_words(error)
    return Progress(states, errors)
