"""Commands for connectomes and compression."""

import typer

app = typer.Typer()
