"""Numbers in sentences."""


def counted(count: int, noun: str) -> str:
    """Such as "1 bundle" or "1,200 bundles"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
