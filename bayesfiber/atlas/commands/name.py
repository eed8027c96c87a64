"""The ``atlas name`` command."""

from pathlib import Path

from bayesfiber.atlas.atlas import load_atlas
from bayesfiber.atlas.commands.build import write_atlas
from bayesfiber.core.errors import InputError
from bayesfiber.io.tables.files import read_table
from bayesfiber.running.outcome import Outcome
from bayesfiber.running.run import command_run


def run_atlas_name(atlas: str | Path, names: str | Path, out: str | Path, *, force: bool = False) -> Outcome:
    """Rename bundles by a table with the columns bundle and name. Bundles with one name become one."""
    with command_run("atlas name", out, inputs=[atlas, names], settings={}, force=force) as run:
        loaded, table = load_atlas(atlas), read_table(names, required=("bundle", "name"))
        known = loaded._components.bundles
        # A bare number stands for the bundle of that number.
        old = [name if name in known or not name.isdigit() else f"bundle_{name}" for name in table.ids("bundle")]
        try:
            named = loaded.named(dict(zip(old, table.text("name"), strict=True)))
        except InputError as error:
            raise InputError(f"{names}: {error}") from None
        return run.finish(named._page(), write_atlas(named, run.folder))
