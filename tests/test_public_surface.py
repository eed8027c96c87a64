import inspect
import re
import subprocess
import sys

import pytest

import bayesfiber as bf
from tests.public_surface import MANUAL, commands, flags_of, promises, recorded, signature_promises

SPELLED_OTHERWISE = {"--format": "bundle_format"}


def test_no_promise_is_broken():
    assert sorted(recorded() - promises()) == []


def test_every_promise_is_recorded():
    assert sorted(promises() - recorded()) == [], "Record them with: python -m tests.public_surface"


@pytest.mark.parametrize(
    ("later", "compatible"),
    [
        (lambda a, b=1, new=0, *, other=0, c=2: 0, True),
        (lambda a, b=1: 0, False),
        (lambda a, new=0, b=1, *, c=2: 0, False),
        (lambda a, b=1, *, c=2, new: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, b=1, *, c=3: 0, False),
    ],
)
def test_only_an_optional_addition_keeps_a_signatures_promises(later, compatible):
    first = signature_promises("f", lambda a, b=1, *, c=2: 0)
    assert (set(first) <= set(signature_promises("f", later))) == compatible


def test_the_public_names_are_those_of_the_manual():
    listed = re.findall(r"`bf\.(\w+)`", MANUAL.read_text(encoding="utf-8"))
    assert sorted(bf.__all__) == sorted(listed)
    assert all(getattr(bf, name).__doc__ for name in listed)


@pytest.mark.parametrize("name", sorted(commands()))
def test_a_commands_flags_are_its_functions_arguments(name):
    unmatched = dict(inspect.signature(getattr(bf, "run_" + name.replace(" ", "_"))).parameters)
    options = [one for one in commands()[name].params if flags_of(one) and one.name not in ("quiet", "strict")]
    for option in options:
        flag = flags_of(option)[0]
        word = SPELLED_OTHERWISE.get(flag, flag[2:].replace("-", "_"))
        argument = unmatched.pop(next(one for one in (word, f"{word}s", f"{word}_mm") if one in unmatched))
        if not option.required and flag != "--out":
            default = ",".join(argument.default) or None if isinstance(argument.default, tuple) else argument.default
            assert str(option.default) == str(default), flag
    left = [one for one in unmatched if not one.startswith("_")]
    assert len(left) == sum(not flags_of(one) for one in commands()[name].params), left


def test_help_imports_nothing_heavy_and_a_default_fit_no_pymc():
    script = (
        "import sys, bayesfiber.cli; assert not {'numpy', 'numba', 'pandas'} & set(sys.modules); "
        "import bayesfiber.cli.demo; assert not {'pymc', 'pytensor'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr == ""
