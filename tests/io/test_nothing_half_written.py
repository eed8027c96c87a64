"""A full disk, Ctrl-C or a kill leaves the old result or none. The signals and the refused writes are real."""

import ctypes
import errno
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from bayesfiber.cli import app
from bayesfiber.cli.execute import execute
from bayesfiber.io.output import atomic
from tests.docs.stand_ins.reliability import repeated_networks

pytest.importorskip("resource", reason="these signals and limits are those of Unix")

STORED = Path(__file__).parents[1] / "stored"
COMMANDS = {
    "folder": "reliability scans.csv -o results/one --force --quiet",
    "file": "decompress tracts.bfz -o results/one.tck --force --quiet",
}
# The command, but for a signal as its first file is about to be renamed, or a limit on the size of files.
STRUCK = """
import resource, signal, sys
from bayesfiber.cli import main
import bayesfiber.compression.decompress, bayesfiber.connectome.reliability.command

def strike(event, arguments):
    if event == "os.rename" and "results" in str(arguments[1]):
        signal.raise_signal(getattr(signal, blow))

signal.signal(signal.SIGINT, signal.default_int_handler)
if (blow := sys.argv.pop(1)).isdigit():
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(blow), int(blow)))
else:
    sys.addaudithook(strike)
main()
"""


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    repeated_networks(np.random.default_rng(0))
    shutil.copy(STORED / "tracts_v1.bfz", "tracts.bfz")


@pytest.fixture(params=COMMANDS)
def command(request):
    """A command that has run once. A mark on each of its files tells them from new ones."""
    run(COMMANDS[request.param])
    for path in contents():
        path.write_bytes(path.read_bytes() + b"\n")
    return COMMANDS[request.param]


def run(command):
    result = CliRunner().invoke(app, command.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output


def struck(blow, command):
    return subprocess.run([sys.executable, "-c", STRUCK, blow, *command.split()], capture_output=True, text=True)


def contents():
    files = (path for path in Path("results").rglob("*") if path.is_file() and "partial" not in str(path))
    return {path: path.read_bytes() for path in files}


def leftovers():
    return list(Path("results").rglob(".bayesfiber-partial-*"))


@pytest.mark.slow
def test_a_full_disk_keeps_the_old_result_and_names_the_output(command):
    before = contents()
    done = struck(str(max(map(len, before.values())) - 100), command)
    assert done.returncode == 2 and len(done.stderr.splitlines()) == 1, done.stderr
    assert "results/one" in done.stderr and "Free some space" in done.stderr and "partial" not in done.stderr
    assert contents() == before and not leftovers()


@pytest.mark.slow
def test_ctrl_c_keeps_the_old_result(command):
    before = contents()
    done = struck("SIGINT", command)
    assert (done.returncode, done.stderr) == (130, "Error: Interrupted. Nothing was left half-written.\n")
    assert contents() == before and not leftovers()


def test_a_first_run_that_is_told_to_end_leaves_nothing():
    done = struck("SIGTERM", COMMANDS["folder"])
    assert done.returncode == 130 and "Traceback" not in done.stderr
    assert not list(Path("results").iterdir())


@pytest.mark.slow
def test_a_kill_keeps_the_old_result_and_the_next_run_clears_what_it_left(command):
    before = contents()
    assert struck("SIGKILL", command).returncode == -signal.SIGKILL
    assert contents() == before and leftovers()
    run(command)
    after = {path: content for path, content in contents().items() if ".edited-" not in path.name}
    assert after.keys() == before.keys() and all(after[path] != before[path] for path in before)
    assert not leftovers()


def test_the_work_of_a_live_run_or_of_another_computer_is_not_cleared():
    elsewhere = Path("results/.bayesfiber-partial-00000000-x")
    elsewhere.mkdir(parents=True)
    (elsewhere / "locked").touch()
    write = "from bayesfiber.io.output.atomic import *\nwith atomic_file('results/b') as path: path.touch()"
    with atomic.atomic_file("results/a") as temporary:
        temporary.write_text("whole")
        subprocess.run([sys.executable, "-c", write], check=True)
        with atomic.atomic_file("results/c") as other:
            other.touch()
    assert contents() == {Path("results/a"): b"whole", Path("results/b"): b"", Path("results/c"): b""}
    assert leftovers() == [elsewhere]


def test_a_file_system_without_locks_is_still_written_to(monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", refuse)
    with atomic.atomic_file("results/a") as first, atomic.atomic_file("results/b") as second:
        first.touch()
        second.touch()
    assert sorted(path.name for path in Path("results").iterdir()) == ["a", "b"]


def test_a_full_disk_under_a_netcdf_file_is_an_error_and_no_crash():
    write = """
import resource, sys, numpy as np, xarray as xr
from bayesfiber.io.output.netcdf import Stored, write_stored
resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
draws = xr.Dataset({"x": ("draw", np.random.default_rng(0).random(100_000))})
try:
    write_stored(Stored("posterior", 1, {"posterior": draws}, {}), "results/posterior.nc")
except OSError as error:
    sys.exit(error.errno)
"""
    assert subprocess.run([sys.executable, "-c", write]).returncode == errno.EFBIG
    assert not list(Path("results").iterdir())


def test_an_interrupt_inside_compiled_code_is_reported_as_one(capsys):
    send = ctypes.CDLL(None)["raise"]
    send.argtypes, send.restype = [ctypes.c_int], ctypes.c_int
    number = int(signal.SIGTERM)

    @numba.njit(nogil=True)
    def kernel():
        send(number)
        return np.zeros(1), np.zeros(1)

    with pytest.raises(typer.Exit) as stopped:
        execute(kernel, quiet=True, strict=False, after_interrupt="")
    assert stopped.value.exit_code == 130 and "Interrupted" in capsys.readouterr().err
