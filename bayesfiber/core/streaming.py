"""Work on a stream of chunks in bounded memory."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import replace
from typing import TypeVar

import numpy as np

from bayesfiber.core.parallel import worker_count
from bayesfiber.core.tractogram import Tractogram, offsets_from_sizes

Item = TypeVar("Item")
Result = TypeVar("Result")

# One thread reads and gathers; more workers than this would only hold more chunks in memory.
_MOST_WORKERS = 6


def map_stream(function: Callable[[Item], Result], items: Iterable[Item], jobs: int | None) -> Iterator[Result]:
    """Apply ``function`` on threads, in order, reading only a little ahead."""
    workers = min(worker_count(jobs), _MOST_WORKERS)
    if workers == 1:
        yield from map(function, items)
        return
    pending: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(workers) as pool:
        for item in items:
            pending.append(pool.submit(copy_context().run, function, item))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


class EvenSample:
    """Streamlines at equal steps through a stream of unknown length: all of them, or ``most``/2 to ``most``."""

    def __init__(self, most: int, most_points: int = 8_000_000) -> None:
        self._most, self._most_points = most, most_points
        self._step, self._seen = 1, 0
        self._parts: list[Tractogram] = []

    def add(self, chunk: Tractogram) -> None:
        """Take this chunk's share."""
        bare = replace(chunk, per_point={}, per_streamline={}, groups={})
        self._parts.append(bare.select(slice(-self._seen % self._step, None, self._step)))
        self._seen += len(chunk)
        while self._seen > self._step * self._most or sum(len(part.points) for part in self._parts) > self._most_points:
            self._parts, self._step = [self.tracts().select(slice(None, None, 2))], self._step * 2

    def tracts(self) -> Tractogram:
        """The sample so far, without values. It has the latest chunk's name, grid and ``source_count``."""
        return replace(
            self._parts[-1],
            points=np.concatenate([part.points for part in self._parts]),
            offsets=offsets_from_sizes(np.concatenate([np.diff(part.offsets) for part in self._parts])),
            index=np.concatenate([part.index for part in self._parts]),
        )
