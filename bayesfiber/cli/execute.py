"""Run a workflow for a person at a terminal: progress, the answer, and the exit status."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import NoReturn

import typer

from bayesfiber.core.errors import InputError
from bayesfiber.workflows.outcome import Outcome

BAD_INPUT, FAILED_DIAGNOSIS, INTERRUPTED = 2, 3, 130


def execute(workflow: Callable[[], Outcome], quiet: bool, strict: bool = False) -> None:
    """Call ``workflow`` and print what came of it."""
    from bayesfiber.core.progress import show_progress

    try:
        with nullcontext() if quiet else show_progress():
            outcome = workflow()
    except InputError as error:
        _stop(str(error), BAD_INPUT)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        _stop(
            f"{where}{error.strerror or error}. Check the path, its permissions and the free space.",
            BAD_INPUT,
        )
    except MemoryError:
        _stop("This needs more memory than there is. Give it fewer streamlines, scans or --draws.", BAD_INPUT)
    except KeyboardInterrupt:
        _stop("Interrupted; no result was written.", INTERRUPTED)
    diagnosis = outcome.diagnosis
    if not quiet:
        for line in outcome.notes:
            typer.echo(f"Note: {line}", err=True)
        typer.echo(outcome.answer)
    if diagnosis and (not quiet or diagnosis.verdict != "ok"):
        typer.echo(str(diagnosis), err=quiet)
    if not quiet:
        typer.echo(f"Wrote {outcome.path}")
    if strict and diagnosis and diagnosis.verdict == "fail":
        raise typer.Exit(FAILED_DIAGNOSIS)


def _stop(message: str, status: int) -> NoReturn:
    typer.echo(f"Error: {message}", err=True)
    raise typer.Exit(status)
