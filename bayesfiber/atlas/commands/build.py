"""The ``atlas build`` command."""

from pathlib import Path

import numpy as np
import pandas as pd

from bayesfiber.atlas.atlas import Atlas
from bayesfiber.atlas.building.pooling import Recipe
from bayesfiber.atlas.building.subjects import describe_subject
from bayesfiber.atlas.commands.inputs import Connectivity, remarked
from bayesfiber.atlas.options import AtlasBuildOptions
from bayesfiber.atlas.profiles.region_field import RegionField
from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note
from bayesfiber.core.progress import stage
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.io.images.parcellations import load_parcellation
from bayesfiber.io.tables.files import write_table
from bayesfiber.io.tractograms.files import load_tractogram
from bayesfiber.io.tractograms.labels import read_streamline_labels
from bayesfiber.running.options import command
from bayesfiber.running.outcome import Outcome
from bayesfiber.running.run import command_run


@command(AtlasBuildOptions)
def run_atlas_build(options: AtlasBuildOptions) -> Outcome:
    recipe = Recipe(
        options.model, options.bundles, options.max_bundles, tuple(options.kernels), options.total, options.strength
    )
    parcellations = list(options.parcellations) * (len(options.tracts) if len(options.parcellations) == 1 else 1)
    given = {
        "--parcellation": parcellations,
        "--labels": options.labels,
        "--source": options.sources,
        "--probtrackx": options.probtrackx,
    }
    for flag, paths in given.items():
        if len(paths) != len(options.tracts) and (paths or flag == "--parcellation"):
            raise InputError(
                f"There are {len(options.tracts)} tractograms and {len(paths)} of {flag}. Give one for each, in order."
            )
    with command_run(options, options.out) as run:
        subjects, field = [], None
        for at, path in enumerate(options.tracts):
            with stage(f"Profiling {Path(path).name}"):
                streamlines = load_tractogram(path, **options.reading())
                if field is None or parcellations[at] != parcellations[at - 1]:
                    field = RegionField.of(load_parcellation(parcellations[at], options.names))
                connectivity = Connectivity(
                    options.sources[at] if options.sources else None,
                    options.probtrackx[at] if options.probtrackx else None,
                    options.samples,
                )
                profiler = connectivity.profiler(field, [streamlines], options.vtk_space, options.jobs)
                known: np.ndarray | None
                if options.labels:
                    known = read_streamline_labels(options.labels[at], streamlines)[0]
                else:
                    known = None if options.bundles else _groups(streamlines)
                subjects.append(describe_subject(streamlines, profiler, known, options.jobs))
        atlas = Atlas.from_subjects(subjects, recipe, **options.sampling())
        assert atlas.fit is not None
        atlas.fit.save(run.folder / "posterior.nc")
        results = write_atlas(atlas, run.folder)
        return run.finish(remarked(atlas.page(), options.remark), {"fit": atlas.fit.settings, **results})


def write_atlas(atlas: Atlas, folder: Path) -> dict[str, object]:
    """Write the atlas and its tables; gives its entries of the summary."""
    table = atlas.bundles
    atlas.save(folder / "atlas.nc")
    write_table(table, folder / "bundles.csv")
    names = table["bundle" if atlas.settings["labelled"] else "suggested_name"]
    # Bundles of one name are merged, which only the user may decide.
    numbered = names + " " + (names.groupby(names).cumcount() + 1).astype(str)
    names = names.mask(names.duplicated(keep=False), numbered)
    write_table(pd.DataFrame({"bundle": table["bundle"], "name": names}), folder / "names.csv")
    components, accuracy = atlas.components, float(atlas.groups["validation"]["right"].mean())
    found = {"bundles": len(table), "total": components.kernels.total, "tolerance": components.tolerance}
    return {"atlas": {**atlas.settings, **found, "held_out_accuracy": accuracy}}


def _groups(tracts: Tractogram) -> np.ndarray | None:
    if not tracts.groups:
        return None
    note(f"{tracts.name}: its {len(tracts.groups)} groups are the bundles. To find others, give --bundles.")
    labels = np.full(tracts.source_count, "", object)
    # Where groups overlap, the smaller is the more exact name.
    for name, members in sorted(tracts.groups.items(), key=lambda group: -len(group[1])):
        labels[members] = name
    return labels[tracts.index]
