"""Hand a cohort's scans to a Dask cluster, and take back what became of each."""

from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING
from uuid import uuid4

from bayesfiber.cohort.plan import Plan
from bayesfiber.cohort.scan_task import FAILED, TO_RUN, Progress, failure_in_words, process_scan, survey_scan
from bayesfiber.cohort.scans import CohortScan
from bayesfiber.core.errors import InputError

if TYPE_CHECKING:
    from distributed import Client, Future

# Enough for a few thousand workers; the scheduler's memory follows this, not the cohort.
_MOST_SUBMITTED = 4000


def process_on(
    client: "Client", scans: Sequence[CohortScan], pending: list[int], plan: Plan, rest: tuple[Path, bool, int]
) -> Iterator[tuple[int, Progress]]:
    """Each scan's progress as it ends. Dask gives a dead worker's task to another, a few times over."""
    from distributed import KilledWorker, as_completed

    waiting, running, done = iter(pending), {}, as_completed(loop=client.loop)

    def submit(count: int) -> None:
        for at in islice(waiting, count):
            future: Future = client.submit(process_scan, scans[at], plan, *rest, key=f"scan-{uuid4().hex}")
            running[future.key] = at
            done.add(future)

    submit(_MOST_SUBMITTED)
    for future in done:
        at = running.pop(future.key)
        try:
            result = future.result()
        except KilledWorker:
            result = _stopped(scans[at], plan, rest[0], "Its worker died each time, perhaps for lack of memory.")
        except Exception as error:
            if future.cancelled() or client.status != "running":
                raise InputError("The scheduler was lost. Finished steps are kept; run again to go on.") from None
            result = _stopped(scans[at], plan, rest[0], failure_in_words(error))
        future.release()
        yield at, result
        submit(1)


def _stopped(scan: CohortScan, plan: Plan, out: Path, reason: str) -> Progress:
    """What is on disk of a task that gave no answer."""
    found = survey_scan(scan, plan, out, force=False, read=False)
    undone = [step for step, state in found.states.items() if state == TO_RUN]
    return Progress(found.states | dict.fromkeys(undone, FAILED), found.errors | dict.fromkeys(undone[:1], reason))
