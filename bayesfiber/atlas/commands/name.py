"""The ``atlas name`` command."""

from bayesfiber.atlas.atlas import load_atlas
from bayesfiber.atlas.commands.build import write_atlas
from bayesfiber.atlas.options import AtlasNameOptions
from bayesfiber.core.errors import InputError
from bayesfiber.io.tables.files import read_table
from bayesfiber.running.options import command
from bayesfiber.running.outcome import Outcome
from bayesfiber.running.run import command_run


@command(AtlasNameOptions)
def run_atlas_name(options: AtlasNameOptions) -> Outcome:
    with command_run(options, options.out) as run:
        loaded, table = load_atlas(options.atlas), read_table(options.names, required=("bundle", "name"))
        known = loaded.components.bundles
        # A bare number stands for the bundle of that number.
        old = [name if name in known or not name.isdigit() else f"bundle_{name}" for name in table.ids("bundle")]
        try:
            named = loaded.named(dict(zip(old, table.text("name"), strict=True)))
        except InputError as error:
            raise InputError(f"{options.names}: {error}") from None
        return run.finish(named.page(), write_atlas(named, run.folder))
