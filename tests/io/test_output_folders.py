"""A run replaces only the files that it wrote, and leaves the folder and all else in it alone."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesfiber as bf
from bayesfiber.core.errors import InputError
from bayesfiber.io.output import folder
from bayesfiber.io.output.unfinished import MARK
from bayesfiber.io.tables.files import read_table
from bayesfiber.report.page import Page
from bayesfiber.running.options import Options
from bayesfiber.running.run import command_run

unix = pytest.mark.skipif(os.name == "nt", reason="these permissions are those of Unix")


class Writing(Options):
    command = "write"


def write(out, text="new", force=True, names=("a.csv", "parts/b.csv")):
    with command_run(Writing(force=force), out) as run:
        for name in names:
            (run.folder / name).parent.mkdir(exist_ok=True)
            (run.folder / name).write_text(f"value\n{text}\n")
        return run.finish(Page("Title", text, [], "", []))


def values(out):
    return {path.name: path.read_text().split()[1] for path in out.rglob("*.csv") if "partial" not in str(path)}


@pytest.fixture
def out(tmp_path):
    write(tmp_path / "out", "old")
    return tmp_path / "out"


@unix
def test_modes_owners_and_the_users_files_are_untouched(out):
    (out / "parts" / "mine.txt").write_text("mine")
    modes = {out: 0o700, out / "parts": 0o700, out / "a.csv": 0o600, out / "parts" / "mine.txt": 0o600}
    for path, mode in modes.items():
        path.chmod(mode)
    same = {path: path.stat().st_ino for path in (out, out / "parts", out / "parts" / "mine.txt")}
    write(out)
    assert values(out) == {"a.csv": "new", "b.csv": "new"}
    assert {path: path.stat().st_mode & 0o7777 for path in modes} == modes
    assert {path: path.stat().st_ino for path in same} == same


@unix
def test_a_shared_folder_gives_its_group_to_the_result(tmp_path):
    group = 4321 if os.geteuid() == 0 else os.getgroups()[-1]
    os.chown(tmp_path, -1, group)
    tmp_path.chmod(0o2770)
    write(tmp_path, force=False)
    assert tmp_path.stat().st_mode & 0o7777 == 0o2770
    assert {path.stat().st_gid for path in tmp_path.rglob("*")} == {group}


def test_a_log_and_hidden_files_are_in_nobodys_way(tmp_path):
    (tmp_path / ".DS_Store").touch()
    with (tmp_path / "run.log").open("w") as log:
        for force in (False, True):
            print("line", file=log, flush=True)
            write(tmp_path, force=force)
        print("end", file=log)
    assert (tmp_path / "run.log").read_text() == "line\nline\nend\n"


def test_another_programs_summary_gives_no_right_to_delete(tmp_path):
    (tmp_path / "summary.json").write_text(json.dumps({"outputs": ["thesis.txt"]}))
    (tmp_path / "thesis.txt").write_text("mine")
    with pytest.raises(InputError, match="not ours to replace"):
        write(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["summary.json", "thesis.txt"]


def test_a_users_file_under_the_name_of_an_output_is_not_replaced(out):
    (out / "c.csv").write_text("value\nmine\n")
    with pytest.raises(InputError, match="not ours to replace"):
        write(out, names=("a.csv", "c.csv"))
    assert values(out) == {"a.csv": "old", "b.csv": "old", "c.csv": "mine"}


def test_files_of_the_earlier_result_go_and_an_edited_table_is_kept(out):
    (out / "a.csv").write_text("value\nedited\n")
    assert "a.csv" in write(out, names=("a.csv",)).notes[0]
    assert values(out) == {"a.csv": "new"} and not (out / "parts").exists()
    assert (out / "a.csv.edited-1").read_text() == "value\nedited\n"


@pytest.mark.parametrize("moves", range(8))
def test_an_interrupt_at_any_move_restores_the_old_result_and_a_kill_marks_it(out, tmp_path, monkeypatch, moves):
    move, done, killed = folder._move, [], tmp_path / "killed"

    def interrupted(*paths):
        done.append(paths)
        if len(done) == moves + 1:
            shutil.copytree(out, killed)  # What a kill at this moment would leave.
            raise KeyboardInterrupt
        move(*paths)

    monkeypatch.setattr(folder, "_move", interrupted)
    with pytest.raises(KeyboardInterrupt):
        write(out)
    assert values(out) == {"a.csv": "old", "b.csv": "old"} and not (out / MARK).exists()
    with pytest.raises(InputError, match="did not finish"):
        read_table(killed / "a.csv")
    write(killed, force=False)
    assert values(killed) == {"a.csv": "new", "b.csv": "new"} and not (killed / MARK).exists()


@unix
def test_an_ordinary_user_can_write_to_a_folder_inside_a_read_only_one():
    # Root may write anywhere, so the child gives that up, once it has loaded all that it needs.
    script = f"""
import os, runpy, sys
from pathlib import Path
from bayesfiber.io.output.folder import output_folder
runpy.run_path({__file__!r})["write"](sys.argv[1], "old")
os.chmod(Path(sys.argv[1]).parent, 0o555)
if os.geteuid() == 0:
    for path in (sys.argv[1], *Path(sys.argv[1]).rglob("*")):
        os.chown(path, 65534, 65534)
    os.setgid(65534), os.setuid(65534)
with output_folder(Path(sys.argv[1]), True) as fresh:
    (fresh / "a.csv").write_text("value new")
"""
    with tempfile.TemporaryDirectory() as parent:
        subprocess.run([sys.executable, "-c", script, Path(parent, "out")], check=True)
        assert values(Path(parent)) == {"a.csv": "new"}


@pytest.mark.skipif(not shutil.which("unshare"), reason="a private mount needs Linux's unshare")
def test_a_mount_point_takes_a_result_and_its_replacement(tmp_path):
    mounted = ["unshare", "--map-root-user", "--mount", "sh", "-c", 'mount -t tmpfs none "$0" && "$@"', tmp_path]
    if subprocess.run([*mounted, "true"], capture_output=True).returncode:
        pytest.skip("this user may not mount")
    script = f"""
import os, pathlib, runpy
test, out = runpy.run_path({__file__!r}), pathlib.Path({str(tmp_path)!r})
test["write"](out, "old", force=False), test["write"](out)
assert os.path.ismount(out) and test["values"](out) == {{"a.csv": "new", "b.csv": "new"}}
"""
    subprocess.run([*mounted, sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("suffix", ["tck", "trk", "vtp"])
def test_groups_that_a_format_cannot_hold_go_to_a_table(dataset, tmp_path, suffix):
    (source,) = dataset("pyafq_subject").glob("*.trx")
    bf.run_compress(source, error_mm=0.2, out=tmp_path / "a.bfz")
    bf.run_decompress(tmp_path / "a.bfz", tmp_path / f"a.{suffix}")
    bf.run_convert(source, tmp_path / f"b.{suffix}")
    original = bf.load_tractogram(source)
    np.testing.assert_allclose(bf.load_tractogram(tmp_path / f"b.{suffix}").points, original.points, atol=1e-3)
    for name in "ab":
        groups = pd.read_csv(tmp_path / f"{name}_labels.csv").groupby("bundle")["streamline"].agg(list).to_dict()
        assert groups == {bundle: sorted(members) for bundle, members in original.groups.items()}


def test_convert_never_writes_over_its_input(tmp_path):
    bf.save_tractogram(bf.Tractogram.from_streamlines([np.eye(3)]), path := Path(tmp_path, "a.tck"))
    with pytest.raises(InputError, match="is an input"):
        bf.run_convert(path, path, force=True)
