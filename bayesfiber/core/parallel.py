"""Run compiled work on threads."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

from bayesfiber.core.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")


def worker_count(jobs: int | None) -> int:
    """The number of threads to use: ``jobs``, or every core that this process may run on."""
    if jobs is None:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if jobs < 1:
        raise InputError(f"jobs is {jobs}. Give 1 or more, or leave it out to use every core.")
    return jobs


def map_threads(function: Callable[[Item], Result], items: Iterable[Item], jobs: int | None) -> list[Result]:
    """Apply ``function`` to each item, keeping their order. Notes and progress reach the caller's."""
    workers = worker_count(jobs)
    if workers == 1:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(workers)
    try:
        futures = [pool.submit(copy_context().run, function, item) for item in items]
        return [future.result() for future in futures]
    finally:
        pool.shutdown(cancel_futures=True)


def blocks(count: int, size: int) -> list[slice]:
    """Cut ``range(count)`` into slices. Their size is fixed, so results do not depend on the threads."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
