"""A Dask cluster to run tasks on: the user's, or one on this computer."""

import importlib.util
import logging
import os
import pkgutil
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import bayesfiber
from bayesfiber.core.errors import InputError
from bayesfiber.core.parallel import worker_count
from bayesfiber.core.progress import stage
from bayesfiber.core.wording import counted

if TYPE_CHECKING:
    from distributed import Client

LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 20
# Asked through the standard library: where our own function cannot be unpickled, Dask hides the error's type.
_VERSION_QUERY = (pkgutil.resolve_name, "bayesfiber:__version__")
# Dask's profilers and timers take processor time from the tasks, and nothing here reads them.
_LITTLE_UPKEEP = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.tick.cycle": "10s",
    "distributed.scheduler.active-memory-manager.start": False,
}


def require_extra(module: str) -> None:
    """Refuse, with the command that mends it, where a module of the ``cohort`` extra is absent."""
    if importlib.util.find_spec(module) is None:
        raise InputError(f"This needs the module {module}. Install it with: pip install 'bayesfiber[cohort]'")


@contextmanager
def dask_client(scheduler: str | None, workers: int | None) -> Iterator["Client"]:
    """A client of the scheduler at an address, or of ``workers`` new processes that listen on loopback only.

    The user's cluster is left running. A script that starts a local one needs ``if __name__ == "__main__":``.
    """
    require_extra("distributed")
    with _connected(scheduler) if scheduler is not None else _local(worker_count(workers)) as client:
        yield client


@contextmanager
def _connected(address: str) -> Iterator["Client"]:
    from distributed import Client

    try:
        with stage(f"Connecting to {address}"):
            if not address.strip():
                raise ValueError("the address is empty")
            client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler {address}: no Dask scheduler answers there ({error}). Give the address that "
            "`dask scheduler` prints, such as tcp://127.0.0.1:8786, or leave it out to run on this computer."
        ) from None
    with client:
        _check_scheduler(client)
        if not client.nthreads():
            with stage(f"Waiting for a worker to join; start one with: dask worker {address} --nthreads 1"):
                client.wait_for_workers(1)
        _check_workers(client)
        yield client


def _check_scheduler(client: "Client") -> None:
    """The scheduler unpickles every task, so it needs the package too."""
    try:
        client.run_on_scheduler(*_VERSION_QUERY)
    except ImportError:
        raise InputError("The scheduler cannot import bayesfiber. Start it from the same environment.") from None
    except ValueError:
        pass  # A scheduler may be set to refuse such calls, and still take tasks.


def _check_workers(client: "Client") -> None:
    answers = client.run(*_VERSION_QUERY, on_error="return").values()
    # Any other error is a worker that just left, which is the scheduler's affair.
    versions = {one if isinstance(one, str) else "none" for one in answers if isinstance(one, str | ImportError)}
    if versions - {bayesfiber.__version__}:
        raise InputError(
            f"The workers have bayesfiber {', '.join(sorted(versions))}, and this is {bayesfiber.__version__}. "
            "Start them from the same environment."
        )


@contextmanager
def _environment_kept() -> Iterator[None]:
    """Dask sets its workers' variables in this process, where they would hold later work to one thread."""
    import dask

    names = {*dask.config.get("distributed.nanny.pre-spawn-environ"), "PYTHONHASHSEED"} - os.environ.keys()
    try:
        yield
    finally:
        for name in names:
            os.environ.pop(name, None)


@contextmanager
def _local(workers: int) -> Iterator["Client"]:
    import dask
    from distributed import Client, LocalCluster

    with dask.config.set(_LITTLE_UPKEEP), _environment_kept():
        with stage(f"Starting {counted(workers, 'worker')}"):
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                processes=True,
                host=LOOPBACK,
                dashboard_address=None,
                # Even without a dashboard the scheduler serves HTTP, by default on a fixed port.
                scheduler_kwargs={"dashboard_address": f"{LOOPBACK}:0"},
                # An equal share of memory would kill the worker that has the one large scan.
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
        with cluster, Client(cluster, set_as_default=False) as client:
            yield client
