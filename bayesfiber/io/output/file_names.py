"""File names made from users' text."""

import re
import unicodedata
from collections.abc import Iterable

_MAX_BYTES = 120
_WINDOWS_DEVICE = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)


def safe_file_names(names: Iterable[object]) -> list[str]:
    """A file name without suffix for each name.

    They hold only letters, digits, ``_``, ``+`` and ``-``, so none can leave its folder, and they differ even
    where the file system ignores case. A name that is already safe is kept.
    """
    originals = [str(name) for name in names]
    safe = [_safe(name) for name in originals]
    taken: set[str] = set()
    for position in sorted(range(len(safe)), key=lambda position: safe[position] != originals[position]):
        stem, copy = safe[position], 1
        while safe[position].casefold() in taken:
            copy += 1
            safe[position] = f"{stem}_{copy}"
        taken.add(safe[position].casefold())
    return safe


def _safe(name: str) -> str:
    name = re.sub(r"[^\w+-]+", "_", unicodedata.normalize("NFC", name)).lstrip("_+-").rstrip("_")
    name = name.encode()[:_MAX_BYTES].decode(errors="ignore") or "unnamed"
    return f"{name}_" if _WINDOWS_DEVICE.fullmatch(name) else name
