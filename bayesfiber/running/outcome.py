"""What a command gives back."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bayesfiber.posterior.diagnosis import Diagnosis


@dataclass(frozen=True)
class Outcome:
    """The file to open, the answer in words, the diagnosis if it sampled, and notes on the input.

    ``failures`` are the parts that failed while the rest went on. A dry run has ``written`` False.
    """

    path: Path
    answer: str
    diagnosis: "Diagnosis | None" = None
    notes: tuple[str, ...] = ()
    failures: tuple[str, ...] = ()
    written: bool = True
