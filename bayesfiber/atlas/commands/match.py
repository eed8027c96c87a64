"""The ``atlas match`` command."""

from pathlib import Path

from bayesfiber.atlas.atlas import load_atlas
from bayesfiber.atlas.pages.atlas import match_page
from bayesfiber.io.tables.files import write_table
from bayesfiber.running.outcome import Outcome
from bayesfiber.running.run import command_run


def run_atlas_match(
    first: str | Path, second: str | Path, out: str | Path, *, region_map: str | Path | None = None, force: bool = False
) -> Outcome:
    """Pair two atlases' bundles one to one, and write ``matches.csv``."""
    with command_run("atlas match", out, inputs=[first, second, region_map], settings={}, force=force) as run:
        atlases = load_atlas(first), load_atlas(second)
        matches = atlases[0].match(atlases[1], region_map)
        write_table(matches, run.folder / "matches.csv")
        return run.finish(match_page(*atlases, matches), {"mean_kl": matches["kl"].mean()})
