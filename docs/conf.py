"""Settings of the manual's site, and the two pages that are made from the code."""

import inspect
from collections.abc import Iterator
from typing import Any

import typer.main
from pygments.lexers.special import TextLexer
from sphinx.application import Sphinx
from sphinx.ext.napoleon import Config, NumpyDocstring

import bayesfiber
from bayesfiber import cli

project = "bayesfiber"
release = bayesfiber.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc"]

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_copy_source = False

myst_heading_anchors = 3
# Flags start with two hyphens, which must not become a dash.
smartquotes = False
default_role = "literal"
autodoc_default_options = {"members": True, "inherited-members": "BaseException, UserWarning"}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
add_module_names = False
toc_object_entries_show_parents = "hide"


def setup(app: Sphinx) -> None:
    app.add_lexer("csv", TextLexer)
    app.connect("source-read", _fill_in)
    app.connect("autodoc-process-docstring", _convert_docstring)


def _convert_docstring(app: Sphinx, what: str, name: str, member: Any, options: Any, lines: list[str]) -> None:
    """Napoleon's own hook would take the words before a property's colon for a type, and split shared entries."""
    style = Config(napoleon_use_param=False, napoleon_custom_sections=[("Attributes", "params_style")])
    lines[:] = NumpyDocstring(lines, style).lines()


def _fill_in(app: Sphinx, page: str, source: list[str]) -> None:
    if page == "commands":
        source[0] += "".join(_help_texts(typer.main.get_command(cli.app), "bayesfiber"))
    if page == "docstrings":
        public = [getattr(bayesfiber, name) for name in bayesfiber.__all__]
        source[0] += "".join(["\n## Public names\n", *map(_entry, public)])
        source[0] += "".join(["\n## What they return\n", *(_entry(kind, "()") for kind in _results_of(public))])


def _entry(member: Any, signature: str = "") -> str:
    kind = "class" if isinstance(member, type) else "function"
    return f"\n```{{eval-rst}}\n.. auto{kind}:: {member.__module__}.{member.__name__}{signature}\n```\n"


def _results_of(public: list[Any]) -> list[type]:
    """Our classes that public functions and methods return, and those that their methods return."""
    found = list(public)
    for member in found:
        calls = [call for name, call in inspect.getmembers(member) if name[0] != "_"]
        for call in filter(inspect.isroutine, [member, *calls]):
            kind = getattr(call, "__annotations__", {}).get("return")
            if isinstance(kind, type) and kind.__module__.startswith("bayesfiber.") and kind not in found:
                found.append(kind)
    return sorted(found[len(public) :], key=lambda kind: kind.__name__)


def _help_texts(group: Any, prefix: str) -> Iterator[str]:
    for name, command in group.commands.items():
        path = f"{prefix} {name}"
        if hasattr(command, "commands"):
            yield from _help_texts(command, path)
        else:
            text = command.get_help(typer.Context(command, info_name=path, terminal_width=80))
            yield f"\n## {path.removeprefix('bayesfiber ')}\n\n```text\n{text}\n```\n"
