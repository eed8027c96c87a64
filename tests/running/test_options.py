import inspect
from pathlib import Path

import pytest
from typer.testing import CliRunner

import bayesfiber as bf
from bayesfiber.atlas.options import AtlasBuildOptions
from bayesfiber.cli import COMMANDS, app
from bayesfiber.connectome.options import ConnectomeOptions
from bayesfiber.running.options import options_of
from tests.public_surface import commands


@pytest.mark.parametrize("kind", COMMANDS, ids=lambda kind: kind.command)
def test_a_commands_flags_are_its_functions_arguments(kind):
    arguments = inspect.signature(getattr(bf, "run_" + kind.command.replace(" ", "_"))).parameters
    flags = {one.name for one in commands()[kind.command].params} - {"quiet", "strict"}
    assert flags == {one.name for one in options_of(kind)} == set(arguments) - {"remark"}


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--draws 10000000000", "--draws is 10000000000. Give 10 to 100,000."),
        ("--chains 0", "--chains is 0. Give 1 to 256."),
        ("--fusion nan", "--fusion is nan. Give 0 or more."),
        ("--coefficients many", "--coefficients is many. Give 1 to 1,000, or auto."),
        ("--sampler gibbs", "--sampler is 'gibbs'. Choose among fast, nuts."),
    ],
)
def test_a_value_out_of_range_is_refused_before_any_file_is_opened(flags, words, tmp_path):
    result = CliRunner().invoke(app, ["cluster", "absent.tck", "-o", str(tmp_path / "out"), *flags.split()])
    assert result.exit_code == 2 and words in result.output


@pytest.mark.parametrize("kind", COMMANDS, ids=lambda kind: kind.command)
def test_every_absurd_number_is_refused(kind):
    for option in options_of(kind):
        if option.kind in (int, float) and not option.holder and option.name != "seed":
            with pytest.raises(bf.InputError, match=f"{option.spelled} is 10000000001"):
                option.checked(10**10 + 1)


def test_a_lone_value_is_a_list_of_one_and_every_path_is_an_input():
    options = AtlasBuildOptions("a.tck", Path("a.nii"), "out", kernels="ends, shape", names="names.txt")
    assert (options.tracts, options.kernels) == (["a.tck"], ["ends", "shape"])
    assert options.inputs() == ["a.tck", Path("a.nii"), "names.txt"]
    assert ConnectomeOptions("a.tck", "a.nii", scalars={"fa": "fa.nii"}).inputs() == ["a.tck", "a.nii", "fa.nii"]
