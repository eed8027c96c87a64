"""Tell the user what was assumed about their input, and what was left out of it."""

import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field


class InputWarning(UserWarning):
    """Input that was usable, after an assumption or an omission.

    Examples
    --------
    >>> warnings.simplefilter("error", bf.InputWarning)
    """


@dataclass
class Ledger:
    """Everything noted during one command. ``dropped`` counts by (source, what and why)."""

    notes: list[str] = field(default_factory=list)
    dropped: Counter[tuple[str, str]] = field(default_factory=Counter)

    def lines(self) -> list[str]:
        """One sentence for each entry."""
        return [_dropped_line(*key, count) for key, count in self.dropped.items()] + self.notes


_ledger: ContextVar[Ledger | None] = ContextVar("ledger", default=None)


@contextmanager
def collect_notes() -> Iterator[Ledger]:
    """Gather notes in a ledger. Outside such a block they are Python warnings."""
    ledger = Ledger()
    token = _ledger.set(ledger)
    try:
        yield ledger
    finally:
        _ledger.reset(token)


def note(message: str) -> None:
    """Report an assumption, as a whole sentence."""
    ledger = _ledger.get()
    if ledger is None:
        warnings.warn(message, InputWarning, stacklevel=3)
    elif message not in ledger.notes:
        ledger.notes.append(message)


def note_dropped(source: str, what: str, count: int) -> None:
    """Report ``count`` items left out of ``source``; ``what`` reads as "streamlines with NaN points"."""
    if count == 0:
        return
    ledger = _ledger.get()
    if ledger is None:
        warnings.warn(_dropped_line(source, what, count), InputWarning, stacklevel=3)
    else:
        ledger.dropped[source, what] += int(count)


def _dropped_line(source: str, what: str, count: int) -> str:
    return f"{source}: left out {what}: {count:,}."
