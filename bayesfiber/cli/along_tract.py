"""Commands for along-tract statistics."""

import typer

app = typer.Typer()
