import inspect
import re
import subprocess
import sys

import pytest

import bayesfiber as bf
from tests.public_surface import MANUAL, arguments_of, offered, recorded, shown


def test_no_promise_is_broken():
    assert {name: lost for name, words in recorded().items() if (lost := words - offered(name))} == {}


def test_all_that_the_manual_shows_is_recorded():
    promises = recorded()
    absent = [name for name, words in shown().items() if name not in promises or words - promises[name]]
    assert absent == [], "Record them with: python -m tests.public_surface"


@pytest.mark.parametrize(
    ("later", "compatible"),
    [
        (lambda a, b=1, new=0, *, other=0, c=2: 0, True),
        (lambda a, b=5, *, c=3: 0, True),
        (lambda a, b=1: 0, False),
        (lambda a, new=0, b=1, *, c=2: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
    ],
)
def test_names_and_order_are_promised_and_defaults_are_not(later, compatible):
    assert (arguments_of(lambda a, b=1, *, c=2: 0) <= arguments_of(later)) == compatible


def test_the_public_names_are_those_of_the_manual():
    assert sorted(bf.__all__) == sorted(re.findall(r"`bf\.(\w+)`", MANUAL.read_text(encoding="utf-8")))


@pytest.mark.parametrize("name", bf.__all__)
def test_a_public_docstring_gives_an_example_and_what_is_returned(name):
    value = getattr(bf, name)
    text = inspect.getdoc(value)
    assert "\nExamples\n--------\n>>> " in text
    assert inspect.isclass(value) or value.__annotations__["return"] is None or "\nReturns\n-------\n" in text


def test_a_default_fit_imports_no_pymc():
    script = "import sys, bayesfiber.cli.demo; assert not {'pymc', 'pytensor'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr == ""
