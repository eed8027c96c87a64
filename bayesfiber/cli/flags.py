"""Turn a command's options into its flags."""

import inspect
from collections.abc import Callable
from dataclasses import MISSING
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

import bayesfiber
from bayesfiber.cli.execute import execute
from bayesfiber.core.errors import InputError
from bayesfiber.running.options import Flag, Option, Options, options_of

_STRICT = Option("strict", Flag("Exit with status 3 if the verdict is fail, or a scan failed."), bool, None, (), False)
_QUIET = Option("quiet", Flag("Print only errors and a verdict that is not ok."), bool, None, (), False)
_SHORT = {"out": ["-o"], "quiet": ["-q"]}
_PLACEHOLDERS: dict[type, str] = {Path: "PATH", int: "N", float: "NUMBER", str: "TEXT"}


def callback_of(kind: type[Options]) -> Callable[..., None]:
    """A function whose signature Typer reads, and which runs the command's public function."""
    options = options_of(kind)

    def call(quiet: bool, strict: bool = False, **flags: Any) -> None:
        def work() -> Any:
            given = {one.name: _parsed(one, flags[one.name]) for one in options if flags[one.name] is not None}
            return getattr(bayesfiber, "run_" + kind.command.replace(" ", "_"))(**given)

        execute(work, quiet, strict, kind.after_interrupt)

    parameters = [_parameter(one) for one in (*options, *[_STRICT] * kind.judged, _QUIET)]
    call.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    call.__annotations__ = {one.name: one.annotation for one in parameters}
    call.__doc__ = (inspect.getdoc(kind) or "").split("\n\n")[0]
    return call


def _parameter(option: Option) -> inspect.Parameter:
    flag, default = option.flag, option.default
    kind: Any = str if option.words or option.holder is dict else option.kind
    if flag.commas:
        default = default and ",".join(default)
    elif option.holder:
        kind = list[kind]
    if flag.argument:
        info = typer.Argument(help=flag.help)
    else:
        one = "NAME=VALUE" if option.holder is dict else _PLACEHOLDERS.get(option.kind)
        shown = "|".join(option.words if option.words and option.kind is str else [one, *option.words]) if one else None
        info = typer.Option(flag.spelled or option.spelled, *_SHORT.get(option.name, []), help=flag.help, metavar=shown)
    default = inspect.Parameter.empty if default is MISSING else None if default == () else default
    return inspect.Parameter(
        option.name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, info]
    )


def _parsed(option: Option, given: Any) -> Any:
    if option.words and option.kind is int and given.isdecimal():
        return int(given)
    if option.holder is not dict:
        return given
    pairs: dict[str, Any] = {}
    for text in given:
        name, _, value = (part.strip() for part in text.partition("="))
        if not name or not value or name in pairs:
            raise InputError(f"Cannot use {text!r}. Give each name once; {option.spelled} takes {option.flag.help}")
        # A shell does not expand a ~ that follows the name.
        pairs[name] = Path(value).expanduser() if option.kind is Path else value
    return pairs


class WildcardCommand(TyperCommand):
    """Takes ``--labels a.csv b.csv``, as a shell's wildcard gives it, for ``--labels a.csv --labels b.csv``."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        lists = {flag for option in self.params if option.multiple for flag in option.opts}
        spelled, flag, taken = [], None, 0
        for word in args:
            if word.startswith("-"):
                name = word.split("=")[0]
                flag, taken = name if name in lists else None, int("=" in word)
            elif flag is not None:
                # Streamlines are no image or table, so they may follow the flags.
                if taken and flag in ("--parcellation", "--labels") and _is_tractogram(word):
                    flag = None
                elif taken:
                    spelled.append(flag)
                taken += 1
            spelled.append(word)
        return super().parse_args(ctx, spelled)


def _is_tractogram(word: str) -> bool:
    from bayesfiber.io.sources import TRACTOGRAM_SUFFIXES

    return word.lower().removesuffix(".gz").endswith(TRACTOGRAM_SUFFIXES) or Path(word).is_dir()
