"""What Dask needs of the environments that it runs in, and what it does to ours."""

import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack, suppress

import pytest

from bayesfiber import InputError
from bayesfiber.running.dask_cluster import LOOPBACK, dask_client

pytest.importorskip("distributed")


def address_in(card, scheduler):
    while scheduler.poll() is None:
        with suppress(OSError, ValueError):
            return json.loads(card.read_text())["address"]
        time.sleep(0.1)
    pytest.fail("The scheduler did not start.")


@pytest.mark.parametrize(("lacking", "said"), [("scheduler", "cannot import"), ("worker", "have bayesfiber none")])
def test_a_cluster_that_lacks_the_package_is_refused(tmp_path, lacking, said):
    (tmp_path / "bayesfiber.py").write_text("raise ModuleNotFoundError('bayesfiber')")
    with ExitStack() as stack:

        def start(role, *options):
            local = "--host", LOOPBACK, "--dashboard-address", f"{LOOPBACK}:0", "--no-dashboard"
            # Python looks for modules in the working folder first.
            folder = tmp_path if role == lacking else None
            command = [sys.executable, "-m", "dask", role, *options, *local]
            process = stack.enter_context(subprocess.Popen(command, cwd=folder))
            stack.callback(process.kill)
            return process

        card = tmp_path / "scheduler.json"
        address = address_in(card, start("scheduler", "--port", "0", "--scheduler-file", card))
        start("worker", address, "--no-nanny", "--nthreads", "1", "--local-directory", tmp_path)
        with pytest.raises(InputError, match=said), dask_client(address, None):
            pass


def test_a_local_cluster_leaves_our_thread_settings_as_they_were(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setenv("MKL_NUM_THREADS", "3")
    with dask_client(None, 1) as client:
        assert client.submit(os.getenv, "OMP_NUM_THREADS").result() == "1"
    assert "OMP_NUM_THREADS" not in os.environ and os.environ["MKL_NUM_THREADS"] == "3"
