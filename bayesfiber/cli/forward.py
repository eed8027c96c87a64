"""Hand a command's flags to the public function whose arguments they are."""

from collections.abc import Callable, Mapping
from typing import Any

import bayesfiber
from bayesfiber.cli.execute import execute
from bayesfiber.running.outcome import Outcome


def forward(function: str, flags: Mapping[str, Any], **parsers: Callable[[Any], Any]) -> None:
    """Call ``bayesfiber.function``. A flag that was left out takes its default; ``parsers`` read the text of others."""
    given = {name: value for name, value in flags.items() if value is not None}
    quiet, strict = given.pop("quiet"), given.pop("strict", False)

    def work() -> Outcome:
        parsed = {name: parse(given[name]) for name, parse in parsers.items() if name in given}
        return getattr(bayesfiber, function)(**given | parsed)

    execute(work, quiet, strict)
