"""The ``atlas match`` command."""

from bayesfiber.atlas.atlas import load_atlas
from bayesfiber.atlas.options import AtlasMatchOptions
from bayesfiber.atlas.pages.atlas import match_page
from bayesfiber.io.tables.files import write_table
from bayesfiber.running.options import command
from bayesfiber.running.outcome import Outcome
from bayesfiber.running.run import command_run


@command(AtlasMatchOptions)
def run_atlas_match(options: AtlasMatchOptions) -> Outcome:
    with command_run(options, options.out) as run:
        atlases = load_atlas(options.first), load_atlas(options.second)
        matches = atlases[0].match(atlases[1], options.region_map)
        write_table(matches, run.folder / "matches.csv")
        return run.finish(match_page(*atlases, matches), {"mean_kl": matches["kl"].mean()})
