"""The three parts of a fiber that a model may count."""

from collections.abc import Sequence

from bayesfiber.core.errors import InputError

COMPONENTS = ("shape", "translation", "rotation")


def check_components(components: Sequence[str] | str) -> tuple[str, ...]:
    """The named components, in their standard order. A string holds names between commas."""
    names = components.split(",") if isinstance(components, str) else components
    chosen = {name.strip().lower() for name in names}
    if not chosen or chosen - set(COMPONENTS):
        raise InputError(f"Cannot use the components {list(names)}. Choose one or more of {', '.join(COMPONENTS)}.")
    return tuple(name for name in COMPONENTS if name in chosen)
