"""Arguments that take one value or several."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

PathLike = str | Path


def several(given: Any) -> list[Any]:
    """A list of what was given. A lone name or path is one item, not its letters."""
    return [given] if isinstance(given, str | os.PathLike) else list(given)


def between_commas(given: str | Iterable[str]) -> list[str]:
    """Names as a list, or as a flag has them: ``count,length``."""
    return [name.strip() for name in given.split(",") if name.strip()] if isinstance(given, str) else list(given)
