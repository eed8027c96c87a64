"""Real schedulers and workers, in processes of their own, all on loopback."""

import json
import os
import re
import signal
import socket
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

from bayesfiber.cohort.command import run_cohort
from bayesfiber.core.errors import InputError
from bayesfiber.running import dask_cluster
from bayesfiber.simulate.diffusion import simulate_bids_study

pytest.importorskip("distributed")
pytest.importorskip("bids")
psutil = pytest.importorskip("psutil")

SUBJECTS = 5
MANUAL = (Path(__file__).parents[2] / "docs" / "cohorts.md").read_text(encoding="utf-8")


def as_in_the_manual(program):
    """The flags that choose where it listens, with any free port."""
    line = re.search(rf"^dask {program} .*", MANUAL, re.MULTILINE)[0]
    flags = re.findall(r"(--host|--dashboard-address) (127\.0\.0\.1)(:\d+)?", line)
    assert len(flags) == 2
    return [word for flag, host, port in flags for word in (flag, host + ":0" * bool(port))]


@pytest.fixture
def start(tmp_path):
    """Starts a Python module in a process group of its own, which ends with the test."""
    started = []

    def launch(*arguments):
        command = [sys.executable, "-m", *map(str, arguments)]
        started.append(psutil.Popen(command, cwd=tmp_path, start_new_session=True))
        return started[-1]

    yield launch
    for process in started:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()


def wait_for(condition, process):
    deadline = time.monotonic() + 900
    while not (found := condition()):
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return found


def finished(out):
    return {
        path.parent: (path.parent / "track" / "tracts.trx").stat().st_mtime_ns
        for path in out.glob("sub-*/dwi/.connectome.json")
    }


def results(out):
    files = (file for file in out.rglob("*") if file.suffix in (".csv", ".tsv", ".trx", ".gz"))
    return {file.relative_to(out): file.read_bytes() for file in files}


def listening(process):
    family = [process, *process.children(recursive=True)]
    return {link.laddr.ip for member in family for link in member.net_connections() if link.status == "LISTEN"}


@pytest.mark.slow
def test_killed_runs_and_workers_lose_nothing_and_a_scheduler_gives_the_local_results(start, tmp_path):
    bids, local, remote = tmp_path / "bids", tmp_path / "local", tmp_path / "remote"
    simulate_bids_study(bids, SUBJECTS, seed=0)
    (bids / "cohort.toml").write_text('[track]\ncount = 100\ndenoise = false\n[connectome]\nweights = "count,mean"\n')

    whole_run = start("bayesfiber", "cohort", bids, "-o", local, "--jobs", 1, "--quiet")
    wait_for(lambda: finished(local), whole_run)
    assert listening(whole_run) == {"127.0.0.1"}
    os.killpg(whole_run.pid, signal.SIGKILL)
    whole_run.wait()
    before = finished(local)
    assert 0 < len(before) < SUBJECTS
    assert not run_cohort(bids, local, jobs=1).failures
    assert before.items() < finished(local).items()
    assert not list(local.rglob(".bayesfiber-partial-*"))

    card = tmp_path / "scheduler.json"
    scheduler = start("dask", "scheduler", *as_in_the_manual("scheduler"), "--port", 0, "--scheduler-file", card)

    def address_given():
        with suppress(OSError, ValueError):
            return json.loads(card.read_text())["address"]

    address = wait_for(address_given, scheduler)
    workers = [
        start("dask", "worker", address, *as_in_the_manual("worker"), "--nthreads", 1, "--no-nanny") for _ in range(2)
    ]
    with dask_cluster.dask_client(address, None) as client:
        client.wait_for_workers(2, timeout=900)
    assert set().union(*map(listening, [scheduler, *workers])) == {"127.0.0.1"}
    coordinator = start("bayesfiber", "cohort", bids, "-o", remote, "--scheduler", address, "--quiet", "--strict")

    def at_work():
        return [one for one in workers if any(Path(file.path).match("dwi/.lock") for file in one.open_files())]

    before = wait_for(lambda: finished(remote), coordinator)
    wait_for(at_work, coordinator)[0].kill()
    assert coordinator.wait(900) == 0
    assert before.items() < finished(remote).items()
    assert len(finished(remote)) == SUBJECTS
    assert results(remote) == results(local)
    assert scheduler.poll() is None


def test_an_address_where_nothing_listens_is_explained(monkeypatch):
    monkeypatch.setattr(dask_cluster, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{held.getsockname()[1]}"
        with pytest.raises(InputError, match="no Dask scheduler answers"), dask_cluster.dask_client(address, None):
            pass


@pytest.mark.slow
def test_the_slurm_recipe_listens_only_where_it_says():
    jobqueue = pytest.importorskip("dask_jobqueue")
    keywords = re.search(r"SLURMCluster\((.*?)\) as cluster", MANUAL, re.DOTALL)[1].replace("ib0", "lo")
    # No job is submitted until the cluster is asked to grow.
    with jobqueue.SLURMCluster(**eval(f"dict({keywords})")) as cluster:
        assert listening(psutil.Process()) == {"127.0.0.1"}
        assert "--dashboard-address 127.0.0.1:0" in cluster.job_script()
