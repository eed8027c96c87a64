"""Commands for the curve models."""

import typer

app = typer.Typer()
