"""Commands for the bundle atlas."""

import typer

app = typer.Typer()
