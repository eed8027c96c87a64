"""The names, arguments and flags that the manual, models/ and examples/ show. Run it to record new ones."""

import ast
import dataclasses
import inspect
import json
import pkgutil
import re
from functools import cache
from importlib import import_module
from pathlib import Path

from typer.main import get_command

import bayesfiber as bf
from bayesfiber.cli import app

RECORD = Path(__file__).with_suffix(".txt")
ROOT = Path(__file__).parents[1]
MANUAL = ROOT / "docs" / "api.md"


def recorded():
    """For each name, the words promised of it: ``0:tracts`` is an argument by its position, and others are names."""
    lines = (line.partition(" |") for line in RECORD.read_text(encoding="utf-8").splitlines())
    return {name: set(words.split()) for name, _, words in lines}


def offered(name):
    """The words that hold today for a command, a class that functions return, or something to import."""
    if name.startswith("bayesfiber "):
        return {flag for option in commands()[name.removeprefix("bayesfiber ")].params for flag in flags_of(option)}
    if "." not in name:
        kind = _classes()["ReportedFit" if name == "Fit" else name]
        return {*dir(kind), *(one.name for one in (dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()))}
    value = pkgutil.resolve_name(re.sub(r"^bf\.", "bayesfiber:", name))
    return set() if inspect.isclass(value) and issubclass(value, Exception) else arguments_of(value)


def arguments_of(function):
    parameters = inspect.signature(function).parameters.values()
    placed = {f"{at}:{one.name}" for at, one in enumerate(parameters) if one.kind == one.POSITIONAL_OR_KEYWORD}
    return placed | {one.name for one in parameters}


def shown(root=ROOT):
    """What the pages, scripts and notebooks under ``root`` show, in the form of `recorded`."""
    pages = [path.read_text(encoding="utf-8") for path in (root / "README.md", *root.glob("docs/*.md"))]
    found = {f"bf.{name}": set() for page in pages for name in re.findall(r"`bf\.(\w+)`", page)}
    programs = ["\n".join(re.findall(r"^```python\n(.*?)^```", page, re.M | re.S)) for page in pages]
    programs += [path.read_text(encoding="utf-8") for path in root.glob("models/*.py")]
    for path in root.glob("examples/*.ipynb"):
        cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
        programs.append("\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"))
    for program in programs:
        for name, words in _calls(ast.parse(re.sub(r"^%.*", "", program, flags=re.M))):
            found.setdefault(name, set()).update(words)
    flags = set(re.findall(r"--[a-z][a-z-]*", "\n".join(pages)))
    found |= {f"bayesfiber {name}": offered(f"bayesfiber {name}") & flags for name in commands()}
    manual = (root / "docs" / "api.md").read_text(encoding="utf-8")
    for name, listed in re.findall(r"^\| `([A-Z]\w+)` \|.*\| (.*) \|$", manual, re.M):
        found[name] = set(re.findall(r"`(\w+)`", listed))
    return found


def commands(group=None, prefix=""):
    found = {}
    for name, command in (group or get_command(app)).commands.items():
        found |= commands(command, f"{name} ") if hasattr(command, "commands") else {prefix + name: command}
    return found


def flags_of(option):
    return [flag for flag in (*option.opts, *option.secondary_opts) if flag.startswith("-")]


def _calls(tree):
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    imported = {one.name: f"{node.module}.{one.name}" for node in imports for one in node.names}
    for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
        name = imported.get(called := ast.unparse(call.func), called)
        if re.fullmatch(r"(bf|bayesfiber)\.[\w.]+", name):
            words = {keyword.arg for keyword in call.keywords} & offered(name)
            yield (
                name,
                words | {word for word in offered(name) if word.split(":")[0] in map(str, range(len(call.args)))},
            )


@cache
def _classes():
    modules = (
        import_module(one.name) for one in pkgutil.walk_packages(bf.__path__, "bayesfiber.") if "__" not in one.name
    )
    return {
        name: kind
        for module in modules
        for name, kind in inspect.getmembers(module, inspect.isclass)
        if kind.__module__ == module.__name__
    }


if __name__ == "__main__":
    promises = recorded()
    for name, words in shown().items():
        promises.setdefault(name, set()).update(words)
    lines = (" ".join([name, "|", *sorted(words)]) + "\n" for name, words in sorted(promises.items()))
    RECORD.write_text("".join(lines), encoding="utf-8")
