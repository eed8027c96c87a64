"""Run a workflow for a person at a terminal: progress, the answer, and the exit status."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import NoReturn

import typer

from bayesfiber.core.errors import InputError
from bayesfiber.running.outcome import Outcome

BAD_INPUT, FAILED_DIAGNOSIS, INTERRUPTED = 2, 3, 130


def execute(workflow: Callable[[], Outcome], quiet: bool, strict: bool, after_interrupt: str) -> None:
    """Call ``workflow`` and print what came of it."""
    from bayesfiber.core.progress import show_progress
    from bayesfiber.io.output.atomic import NO_ROOM

    try:
        with _interruptible(), nullcontext() if quiet else show_progress():
            outcome = workflow()
    except InputError as error:
        _stop(str(error), BAD_INPUT)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        fix = "Check the path and its permissions."
        if error.errno in NO_ROOM:
            fix = "Nothing was left half-written. Free some space, or choose another --out."
        _stop(f"{where}{error.strerror or error}. {fix}", BAD_INPUT)
    except MemoryError:
        _stop("This needs more memory than there is. Give it fewer streamlines, scans or --draws.", BAD_INPUT)
    except KeyboardInterrupt:
        _stop(f"Interrupted. {after_interrupt}", INTERRUPTED)
    diagnosis = outcome.diagnosis
    if not quiet or not outcome.written:
        for line in outcome.notes:
            typer.echo(f"Note: {line}", err=True)
        typer.echo(outcome.answer)
    if diagnosis and (not quiet or diagnosis.verdict != "ok"):
        typer.echo(str(diagnosis), err=quiet)
    if not quiet and outcome.written:
        typer.echo(f"Wrote {outcome.path}")
    for line in outcome.failures:
        typer.echo(f"{'Failed' if outcome.written else 'Cannot run'}: {line}", err=True)
    if strict and (outcome.failures or (diagnosis and diagnosis.verdict == "fail")):
        raise typer.Exit(FAILED_DIAGNOSIS)


@contextmanager
def _interruptible() -> Iterator[None]:
    """Let Ctrl-C, and the SIGTERM of ``kill`` or of a job scheduler, unwind the work so that it tidies up."""
    received = []

    def interrupt(number: int, frame: object) -> NoReturn:
        received.append(number)
        raise KeyboardInterrupt

    # Only the main thread may set handlers, and a shell has its background jobs ignore Ctrl-C.
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    earlier = {one: signal.signal(one, interrupt) for one in numbers if signal.getsignal(one) != signal.SIG_IGN}
    try:
        yield
    except Exception as error:
        # Numba turns an interrupt that arrives as a kernel returns into a SystemError.
        if received and not isinstance(error, typer.Exit):
            raise KeyboardInterrupt from error
        raise
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


def _stop(message: str, status: int) -> NoReturn:
    typer.echo(f"Error: {message}", err=True)
    raise typer.Exit(status)
