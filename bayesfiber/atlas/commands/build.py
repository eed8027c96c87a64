"""The ``atlas build`` command."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd

from bayesfiber.atlas.atlas import Atlas
from bayesfiber.atlas.building.pooling import Recipe
from bayesfiber.atlas.building.subjects import describe_subject
from bayesfiber.atlas.commands.inputs import Connectivity, remarked
from bayesfiber.atlas.fitting.kernels import KERNELS
from bayesfiber.atlas.profiles.region_field import RegionField
from bayesfiber.atlas.profiles.seed_counts import DEFAULT_SAMPLES
from bayesfiber.core.arguments import between_commas
from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note
from bayesfiber.core.progress import stage
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.io.images.parcellations import load_parcellation
from bayesfiber.io.tables.files import write_table
from bayesfiber.io.tractograms.files import load_tractogram
from bayesfiber.io.tractograms.labels import read_streamline_labels
from bayesfiber.posterior.sampling import Sampling
from bayesfiber.running.outcome import Outcome
from bayesfiber.running.run import command_run

Paths = Sequence[str | Path]


def run_atlas_build(
    tracts: Paths,
    parcellations: Paths,
    out: str | Path,
    *,
    labels: Paths = (),
    model: str = "multinomial",
    bundles: int | None = None,
    max_bundles: int = 200,
    kernels: str | Sequence[str] = KERNELS,
    total: float | None = None,
    strength: float | None = None,
    sources: Paths = (),
    probtrackx: Paths = (),
    samples: int = DEFAULT_SAMPLES,
    names: str | Path | None = None,
    reference: str | Path | None = None,
    vtk_space: str | None = None,
    seed: int = 0,
    chains: int = 4,
    draws: int | None = None,
    sampler: str = "fast",
    budget: int | None = None,
    jobs: int | None = None,
    force: bool = False,
    _remark: str | None = None,
) -> Outcome:
    """Learn an atlas from subjects; write ``atlas.nc``, ``bundles.csv``, ``names.csv`` and ``posterior.nc``.

    ``parcellations``, ``labels``, ``sources`` and ``probtrackx`` go with ``tracts`` in order; one parcellation may
    serve all. Without labels or a number of bundles, a tractogram's own groups are its labels, if it has any.
    """
    recipe = Recipe(model, bundles, max_bundles, tuple(between_commas(kernels)), total, strength)
    sampling = {"seed": seed, "chains": chains, "draws": draws, "sampler": sampler, "budget": budget}
    Sampling.given(None, **sampling, jobs=jobs)
    parcellations = list(parcellations) * (len(tracts) if len(parcellations) == 1 else 1)
    given = {"--parcellation": parcellations, "--labels": labels, "--source": sources, "--probtrackx": probtrackx}
    for flag, paths in given.items():
        if len(paths) != len(tracts) and (paths or flag == "--parcellation"):
            raise InputError(
                f"There are {len(tracts)} tractograms and {len(paths)} of {flag}. Give one for each, in order."
            )
    inputs = [*tracts, *parcellations, *labels, *sources, *probtrackx, names, reference]
    with command_run("atlas build", out, inputs=inputs, settings=asdict(recipe) | sampling, force=force) as run:
        subjects, field = [], None
        for at, path in enumerate(tracts):
            with stage(f"Profiling {Path(path).name}"):
                streamlines = load_tractogram(path, reference=reference, vtk_space=vtk_space)
                if field is None or parcellations[at] != parcellations[at - 1]:
                    field = RegionField.of(load_parcellation(parcellations[at], names))
                connectivity = Connectivity(
                    sources[at] if sources else None, probtrackx[at] if probtrackx else None, samples
                )
                profiler = connectivity.profiler(field, [streamlines], vtk_space, jobs)
                known: np.ndarray | None
                if labels:
                    known = read_streamline_labels(labels[at], streamlines)[0]
                else:
                    known = None if bundles else _groups(streamlines)
                subjects.append(describe_subject(streamlines, profiler, known, jobs))
        atlas = Atlas._from_subjects(subjects, recipe, **sampling, jobs=jobs)
        assert atlas.fit is not None
        atlas.fit.save(run.folder / "posterior.nc")
        results = write_atlas(atlas, run.folder)
        return run.finish(remarked(atlas._page(), _remark), {"fit": atlas.fit.settings, **results})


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
    components, accuracy = atlas._components, float(atlas._groups["validation"]["right"].mean())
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
