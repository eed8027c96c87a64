"""The options of ``normative``."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Annotated

from bayesfiber.along_tract.options import StudyOptions
from bayesfiber.core.arguments import PathLike
from bayesfiber.core.errors import InputError
from bayesfiber.running.options import Flag, Out


@dataclass(frozen=True)
class NormativeOptions(StudyOptions):
    """Say how far each person's profiles lie from those of healthy people.

    Writes ``scores.csv``, ``people.csv``, pages in ``people/``, and the norm as ``posterior.nc``.

    Examples
    --------
    >>> bf.run_normative("nodes.csv", "fa ~ age", "out/normative", subjects="subjects.csv", controls="class=CTRL")
    """

    command = "normative"

    nodes: Annotated[
        PathLike | Sequence[PathLike], Flag("Profiles, in any form that test reads.", argument=True, read=False)
    ]
    formula: Annotated[str | None, Flag('Such as "fa ~ age + sex + site".')] = None
    out: Out = "out/normative"
    _: KW_ONLY
    controls: Annotated[str | Sequence[str], Flag("Who is healthy, as in class=CTRL; by default everybody.")] = ()
    norm: Annotated[PathLike | None, Flag("Score against this stored norm, and fit none.")] = None
    pages: Annotated[
        str | Sequence[str],
        Flag("Whose page to write, or all; may be repeated. By default the five most unusual.", "--page"),
    ] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.formula is None) == (self.norm is None) or (self.norm and self.controls):
            raise InputError("Give --formula and --controls to fit a norm, or only --norm to use a stored one.")
