"""Numbers, lists and names in sentences."""

import unicodedata
from collections.abc import Iterable


def counted(count: int, noun: str) -> str:
    """Such as "1 bundle" or "1,200 bundles"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Iterable[object], most: int = 10) -> str:
    """The first items, for a message: "a, b and 3 more"."""
    texts = [text if len(text := str(item)) <= 60 else f"{text[:57]}..." for item in items]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return (", ".join(texts[:most]) or "none") + rest


def two_spellings(names: Iterable[str]) -> tuple[str, str] | None:
    """The first two names that differ only in case, width, spacing or a closing full stop, and so are likely one."""
    first: dict[str, str] = {}
    for name in dict.fromkeys(names):
        key = " ".join(unicodedata.normalize("NFKC", name).casefold().split()).removesuffix(".")
        if (other := first.setdefault(key, name)) != name:
            return other, name
    return None
