"""The stored shape space that ``--space`` names."""

from pathlib import Path
from typing import Any

from bayesfiber.core.notes import note
from bayesfiber.shape.space import ShapeSpace


def adopt_space(path: str | Path, settings: dict[str, Any]) -> ShapeSpace:
    """Open it, and put its own coefficients and aligner into a run's ``settings``, in place of the flags'."""
    space = ShapeSpace.load(path)
    own = {"coefficients": space.coefficients, "aligner": space.aligner}
    if differing := [f"--{name} {value}" for name, value in own.items() if settings[name] != value]:
        note(f"{path} was learned with {' and '.join(differing)}, so that holds here too.")
    settings |= own
    return space
