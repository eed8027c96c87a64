"""List what is promised to users, one promise a line. Run it to record additions: python -m tests.public_surface"""

import argparse
import dataclasses
import inspect
import re
import sys
from importlib import import_module
from pathlib import Path

from typer.main import get_command

import bayesfiber as bf
from bayesfiber.cli import app

RECORD = Path(__file__).with_suffix(".txt")
ROOT = Path(__file__).parents[1]
MANUAL = ROOT / "docs" / "api.md"

# The manual says which members of these classes are promised.
RESULTS = {
    "connectivity.connectome": ["Connectome"],
    "connectivity.profiles": ["Profiles"],
    "core.image": ["Grid", "Image", "Parcellation"],
    "core.tract_profiles": ["TractProfiles"],
    "core.twins": ["Twins"],
    "models.along_tract_fit": ["AlongTractFit"],
    "models.bundles.fit": ["BundleFit"],
    "models.bundles.segmentation": ["Segmentation"],
    "models.count_fit": ["CountFit"],
    "models.fiber_fit": ["FiberFit"],
    "models.fit": ["Fit"],
    "models.nested_fit": ["NestedFit"],
    "models.twin_fit": ["TwinFit"],
    "posterior.diagnosis": ["Diagnosis"],
    "shape.features": ["ShapeFeatures"],
    "stats.along_tract": ["TfceResult"],
    "stats.scan_study": ["GroupTest", "SubjectRecovery"],
    "workflows.cohort": ["CohortOutcome"],
    "workflows.outcome": ["Outcome"],
}
PROTOCOLS = ("__len__", "__getitem__", "__iter__")


def recorded():
    return set(RECORD.read_text(encoding="utf-8").splitlines())


def imported_by_examples():
    """Users copy the scripts and notebooks, so what these import is promised too."""
    texts = [path.read_text(encoding="utf-8") for path in (*ROOT.glob("models/*.py"), *ROOT.glob("examples/*.ipynb"))]
    imports = re.findall(r"from (bayesfiber[\w.]+) import ([\w, ]+)", "\n".join(texts))
    return {
        f"{module}.{name}": getattr(import_module(module), name)
        for module, names in imports
        for name in names.split(", ")
    }


def promises():
    lines = []
    for name, value in ({f"bf.{name}": getattr(bf, name) for name in bf.__all__} | imported_by_examples()).items():
        if not inspect.isclass(value):
            lines += signature_promises(name, value)
        elif issubclass(value, Exception):
            lines.append(f"{name} is a {value.__base__.__name__}")
        else:
            lines += signature_promises(name, value) + member_promises(name, value, members(value))
    modules = {name: module for module, names in RESULTS.items() for name in names}
    for name, listed in re.findall(r"^\| `([A-Z]\w+)` \|.*\| (.*) \|$", MANUAL.read_text(encoding="utf-8"), re.M):
        kind = getattr(import_module(f"bayesfiber.{modules[name]}"), name)
        lines += member_promises(name, kind, members(kind) & {*re.findall(r"`(\w+)`", listed), *PROTOCOLS})
        if absent := set(re.findall(r"`(\w+)`", listed)) - members(kind):
            raise LookupError(f"{MANUAL.name} lists members that {name} lacks: {sorted(absent)}")
    for name, command in commands().items():
        lines += flag_promises(f"bayesfiber {name}", command)
    return set(lines + flag_promises("bayesfiber", get_command(app)))


def members(kind):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    return {name for name in (*dir(kind), *fields) if not name.startswith("_") or name in PROTOCOLS}


def member_promises(owner, kind, names):
    lines = []
    for name in names:
        is_method = inspect.isfunction(value := getattr(kind, name, None)) or inspect.ismethod(value)
        if is_method and name not in PROTOCOLS:
            lines += signature_promises(f"{owner}.{name}", value)
        else:
            lines.append(f"{owner}.{name}")
    return lines


def signature_promises(name, function):
    """Adding an optional argument at the end only adds a line. Any other change takes a line away."""
    parameters = [one for one in inspect.signature(function).parameters.values() if one.name != "self"]
    required = [one.name for one in parameters if one.default is one.empty and one.kind != one.VAR_KEYWORD]
    if any(one.startswith("_") for one in required):
        return []  # Users cannot call it.
    lines = [f"{name}() needs {', '.join(required) or 'nothing'}"]
    for position, one in enumerate(parameters):
        place = f" at {position}" if one.kind == one.POSITIONAL_OR_KEYWORD else ""
        default = "" if one.default is one.empty else f" = {one.default!r}"
        if not one.name.startswith("_"):
            lines.append(f"{name}() takes {'**' * (one.kind == one.VAR_KEYWORD)}{one.name}{place}{default}")
    return lines


def commands(group=None, prefix=""):
    found = {}
    for name, command in (group or get_command(app)).commands.items():
        found |= commands(command, f"{name} ") if hasattr(command, "commands") else {prefix + name: command}
    return found


def flags_of(option):
    return [flag for flag in (*option.opts, *option.secondary_opts) if flag.startswith("-")]


def flag_promises(name, command):
    arguments = [one for one in command.params if not flags_of(one)]
    options = [one for one in command.params if flags_of(one)]
    required = [f"{len(arguments)} arguments", *sorted(flags_of(one)[0] for one in options if one.required)]
    lines = [f"{name} needs {', '.join(required)}"]
    lines += [f"{name} takes several at {position}" for position, one in enumerate(arguments) if one.nargs == -1]
    for one in options:
        value = "" if one.is_flag else " VALUE" + "..." * one.multiple
        default = one.default.as_posix() if isinstance(one.default, Path) else one.default
        default = "" if one.is_flag or one.required or default is None else f" = {default}"
        lines += [f"{name} takes {flag}{value}{default}" for flag in flags_of(one)]
    return lines


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--anew", action="store_true", help="also forget promises; only for what was never released")
    anew, present = parser.parse_args().anew, promises()
    if not anew and (broken := recorded() - present):
        sys.exit("These promises would be broken:\n" + "\n".join(sorted(broken)))
    RECORD.write_text("\n".join(sorted(present)) + "\n", encoding="utf-8")
