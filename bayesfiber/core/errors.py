"""The error that users are meant to see."""


class InputError(ValueError):
    """Input that cannot be used. The message names the file, the cause and the fix.

    Examples
    --------
    >>> try:
    ...     bf.load_tractogram("absent.tck")
    ... except bf.InputError as error:
    ...     print(error)
    """


def check_at_least(least: float, **settings: float | None) -> None:
    """Refuse any setting that is given and lies below ``least``."""
    for name, value in settings.items():
        if value is not None and not value >= least:
            raise InputError(f"{name} is {value}. Give {least} or more.")
