"""State a command's options once. Its flags, its ``run_`` function and its section of ``cohort.toml`` follow.

Nothing heavy is imported here or by any method's ``options.py``, so that ``--help`` answers at once.
"""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import MISSING, dataclass, fields
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, ClassVar, Literal, ParamSpec, TypeVar, Union, cast, get_args, get_origin

from bayesfiber.core.arguments import PathLike, between_commas, several
from bayesfiber.core.errors import InputError

Arguments = ParamSpec("Arguments")
Given = TypeVar("Given", bound="Options")
Result = TypeVar("Result")

# The most that any number without a limit of its own may be, short of infinity.
_LARGEST = 10**9


@dataclass(frozen=True)
class Flag:
    """Annotates a field of `Options`.

    Parameters
    ----------
    spelled
        Such as ``--format`` or ``--weighted/--unweighted``; by default the field's name, less ``_mm``.
    low, high
        The range of a number, ends included.
    argument
        It stands by position on the command line.
    commas
        A list of words that one flag gives between commas. Any other list's flag is repeated.
    read
        Its paths are inputs, which must exist and get a checksum. False where the command finds the files itself.
    """

    help: str
    spelled: str = ""
    low: float = -math.inf
    high: float = math.inf
    argument: bool = False
    commas: bool = False
    read: bool = True


@dataclass(frozen=True)
class Option:
    """A field, taken apart. Its ``kind`` is that of one value, which ``holder`` (list or dict) may hold several of."""

    name: str
    flag: Flag
    kind: type
    holder: type | None
    words: tuple[str, ...]
    default: Any

    @property
    def spelled(self) -> str:
        """The flag, as messages name it."""
        return self.flag.spelled.split("/")[0] or "--" + self.name.removesuffix("_mm").replace("_", "-")

    def checked(self, value: Any) -> Any:
        """The value, with a lone item as a list. Refuses one that is out of range, or none of the ``words``."""
        if value is None or value in self.words:
            return value
        if self.holder:
            return dict(value) if self.holder is dict else between_commas(value) if self.flag.commas else several(value)
        low, high = self.flag.low, self.flag.high
        if self.kind in (int, float) and math.isinf(high) and not isinstance(value, str) and _LARGEST < value < high:
            raise InputError(f"{self.spelled} is {value}, which is far too large. Check the number.")
        if self.kind in (int, float) and (isinstance(value, str) or not low <= value <= high):
            span = f"{low:,.12g} to {high:,.12g}" if high < math.inf else f"{low:,.12g} or more"
            choices = ["a number" if math.isinf(low) else span, *self.words]
            raise InputError(f"{self.spelled} is {value}. Give {', or '.join(choices)}.")
        if self.kind is str and self.words:
            raise InputError(f"{self.spelled} is {value!r}. Choose among {', '.join(self.words)}.")
        return value


@dataclass(frozen=True, kw_only=True)
class Options:
    """The base of each command's options, whose docstring's first paragraph is the command's help."""

    command: ClassVar[str]
    # Whether the outcome can fail, so that the command takes --strict.
    judged: ClassVar[bool] = False
    after_interrupt: ClassVar[str] = "Nothing was left half-written."

    force: Annotated[bool, Flag("Replace an earlier result.")] = False

    def __post_init__(self) -> None:
        for option in options_of(type(self)):
            object.__setattr__(self, option.name, option.checked(getattr(self, option.name)))

    def values(self, *names: str) -> dict[str, Any]:
        """Some of the options, as keywords to pass on."""
        return {name: getattr(self, name) for name in names}

    def settings(self) -> dict[str, Any]:
        """All that may decide the result."""
        return self.values(*(one.name for one in options_of(type(self)) if one.name not in ("out", "force", "jobs")))

    def inputs(self) -> list[PathLike]:
        """The files and folders that the options name for reading."""
        given = [getattr(self, one.name) for one in options_of(type(self)) if one.kind is Path and one.flag.read]
        return [path for one in given if one for path in (one.values() if isinstance(one, dict) else several(one))]


Out = Annotated[PathLike, Flag("Folder for the results.", read=False)]
Tracts = Annotated[PathLike, Flag("A TRK, TCK, TRX, VTK or VTP file, or a folder of them.", argument=True)]
Names = Annotated[PathLike | None, Flag("Table of region names; by default one beside the parcellation.")]
Scalars = Annotated[Mapping[str, PathLike] | None, Flag("NAME=IMAGE, as in fa=fa.nii.gz; may be repeated.", "--scalar")]
Format = Annotated[
    Literal["trx", "trk", "tck", "vtk", "vtp"] | None,
    Flag("Of the streamlines that are written: tck for MRtrix, trk for TrackVis, vtp for Slicer.", "--format"),
]
KeepZeros = Annotated[bool, Flag("Count a scalar's zeros as values.")]


@dataclass(frozen=True, kw_only=True)
class ThreadOptions(Options):
    """Of a command that uses several cores."""

    jobs: Annotated[int | None, Flag("Threads to use; every core by default.", low=1, high=1024)] = None


@dataclass(frozen=True, kw_only=True)
class SeedOptions(ThreadOptions):
    """Of a command that draws random numbers."""

    seed: Annotated[int, Flag("One seed gives one result, whatever --jobs is.", low=0, high=2**63 - 1)] = 0


@dataclass(frozen=True, kw_only=True)
class SamplingOptions(SeedOptions):
    """Of a command that fits a model."""

    judged = True

    chains: Annotated[int, Flag("Chains to run.", low=1, high=256)] = 4
    draws: Annotated[int | None, Flag("Draws to keep from each chain.", low=10, high=100_000)] = None
    budget: Annotated[
        int | None, Flag("Most sweeps that a chain may run while it tries to pass.", low=1, high=10**8)
    ] = None
    sampler: Annotated[Literal["fast", "nuts"], Flag("Our sampler, or NUTS on the PyMC declaration itself.")] = "fast"

    def sampling(self) -> dict[str, Any]:
        """The keywords of every model's ``fit``."""
        return self.values("seed", "chains", "draws", "budget", "sampler", "jobs")


@dataclass(frozen=True, kw_only=True)
class StreamlineOptions(Options):
    """Of a command that reads streamlines."""

    reference: Annotated[PathLike | None, Flag("Image that places a TRK file whose affine is blank.")] = None
    vtk_space: Annotated[str | None, Flag("RAS or LPS, for VTK files whose header names no space.")] = None

    def reading(self) -> dict[str, Any]:
        """The keywords of every reader of streamlines."""
        return self.values("reference", "vtk_space")


def options_of(kind: type[Options]) -> list[Option]:
    """The fields that have a `Flag`: a command's own first, and then those that it shares."""
    declared = {field.name: field for field in fields(kind)}
    names = dict.fromkeys(name for base in kind.__mro__ for name in inspect.get_annotations(base) if name in declared)
    found = []
    for field in (declared[name] for name in names if get_origin(declared[name].type) is Annotated):
        annotation, flag = get_args(field.type)
        members = _members(annotation)
        holders = {get_origin(one): get_args(one)[-1] for one in members if get_origin(one) in (Sequence, Mapping)}
        members = _members(*holders.values()) if holders else members
        words = tuple(word for one in members if get_origin(one) is Literal for word in get_args(one))
        one_value = next((one for one in (Path, bool, int, float) if one in members), str)
        holder = dict if Mapping in holders else list if holders else None
        found.append(Option(field.name, flag, one_value, holder, words, field.default))
    return found


def _members(annotation: Any) -> list[Any]:
    members = get_args(annotation) if get_origin(annotation) in (Union, UnionType) else [annotation]
    return [one for one in members if one is not NoneType]


def command(kind: Callable[Arguments, Given]) -> Callable[[Callable[[Given], Result]], Callable[Arguments, Result]]:
    """Turn a function of a command's options into its public function, which takes them as arguments."""

    def publish(work: Callable[[Given], Result]) -> Callable[Arguments, Result]:
        def run(*inputs: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            return work(kind(*inputs, **keywords))

        run.__name__, run.__qualname__, run.__module__ = work.__name__, work.__qualname__, work.__module__
        run.__annotations__ = {"return": work.__annotations__["return"]}
        run.__doc__ = _docstring(cast(type[Options], kind))
        bare = [one.replace(annotation=one.empty) for one in inspect.signature(kind).parameters.values()]
        run.__signature__ = inspect.Signature(bare)  # type: ignore[attr-defined]
        return run

    return publish


def _docstring(kind: type[Options]) -> str:
    about, heading, examples = (inspect.getdoc(kind) or "").partition("\n\nExamples\n")
    parameters = "".join(
        f"\n{one.name} : {_type_in_words(one)}{'' if one.default is MISSING else ', optional'}\n    "
        + one.flag.help.replace("*", r"\*")
        for one in options_of(kind)
    )
    returns = (
        "Outcome\n    The ``answer`` in words, the ``path`` to open, the ``diagnosis``, and ``notes`` on the input."
    )
    return f"{about}\n\nParameters\n----------{parameters}\n\nReturns\n-------\n{returns}{heading}{examples}"


def _type_in_words(option: Option) -> str:
    words = [f'"{word}"' for word in option.words]
    one = " or ".join(words if words and option.kind is str else [option.kind.__name__.lower(), *words])
    return f"{option.holder.__name__} of {one}" if option.holder else one
