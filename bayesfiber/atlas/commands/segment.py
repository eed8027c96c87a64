"""The ``segment`` command. It reads the tractogram three times, a chunk at a time, and never holds all of it."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import replace
from pathlib import Path

import numpy as np

from bayesfiber.atlas.atlas import load_atlas
from bayesfiber.atlas.commands.inputs import Connectivity, remarked
from bayesfiber.atlas.fitting.sampling import MAX_FITTED, sampling_for
from bayesfiber.atlas.multinomial import MultinomialMixture
from bayesfiber.atlas.pages.bundles import optimised_page
from bayesfiber.atlas.profiles.connectivity import content_keys
from bayesfiber.atlas.profiles.region_field import RegionField
from bayesfiber.atlas.profiles.region_matching import match_regions
from bayesfiber.atlas.profiles.seed_counts import DEFAULT_SAMPLES
from bayesfiber.atlas.segmenting.bundle_files import FORMATS, write_bundles
from bayesfiber.core.errors import InputError
from bayesfiber.core.parallel import worker_count
from bayesfiber.core.progress import stage
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.io.images.parcellations import load_parcellation
from bayesfiber.io.sources import suffix_of
from bayesfiber.io.tables.files import write_table
from bayesfiber.io.tractograms.streams import TractSource
from bayesfiber.running.outcome import Outcome
from bayesfiber.running.run import command_run

SAMPLERS = ("fast", "nuts", "em", "map")
_CHUNK_POINTS = 4_000_000


def run_segment(
    tracts: str | Path,
    parcellation: str | Path,
    atlas: str | Path,
    out: str | Path,
    *,
    strength: float | None = None,
    tolerance: float | None = None,
    region_map: str | Path | None = None,
    source: str | Path | None = None,
    probtrackx: str | Path | None = None,
    samples: int = DEFAULT_SAMPLES,
    bundle_format: str | None = None,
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
    """Find an atlas's bundles in a subject; write ``labels.csv``, ``bundles.csv``, ``bundles/`` and ``maps/``."""
    suffix = bundle_format or ("trk" if suffix_of(Path(tracts)) == ".trk" else "trx")
    for flag, value, choices in (("--sampler", sampler, SAMPLERS), ("--format", suffix, FORMATS)):
        if value not in choices:
            raise InputError(f"{flag} is {value!r}. Choose among {', '.join(choices)}.")
    options = {"seed": seed, "chains": chains, "draws": draws, "sampler": sampler, "budget": budget}
    connectivity = Connectivity(source, probtrackx, samples)
    inputs = [tracts, parcellation, atlas, region_map, source, probtrackx, names, reference]
    settings = {"strength": strength, "tolerance": tolerance, **options}
    with command_run("segment", out, inputs=inputs, settings=settings, force=force) as run:
        loaded = load_atlas(atlas)
        model = MultinomialMixture(atlas=loaded, strength=strength, tolerance=tolerance, region_map=region_map)
        streamlines = TractSource(tracts, reference, vtk_space)
        with stage("Profiling the streamlines"):
            field = RegionField.of(load_parcellation(parcellation, names))
            # Refuse before the long read.
            match_regions(loaded._components.regions, field.regions, region_map)
            sample = _Sample()
            profiler = connectivity.profiler(
                field, map(sample.offer, streamlines.chunks(_CHUNK_POINTS)), vtk_space, jobs
            )
            fitted = profiler.profiles(sample.tracts(), jobs, log_odds=False)
        labelling = _again(streamlines, "Labelling the streamlines", jobs)
        chunks = (profiler.profiles(chunk, jobs, log_odds=False) for chunk in labelling)
        if sampler in ("em", "map"):
            segmentation = model._optimise(fitted, chunks, sampler, jobs)
            page, results = optimised_page(segmentation, sampler), {}
        else:
            fit = model._fit(fitted, chunks, sampling_for(len(fitted), **options, jobs=jobs))
            fit.save(run.folder / "posterior.nc")
            segmentation, page, results = fit.segmentation, fit._page(), {"fit": fit.settings}
        write_table(segmentation.labels, run.folder / "labels.csv")
        write_table(segmentation.bundles, run.folder / "bundles.csv")
        sorting = _again(streamlines, "Sorting the bundles", jobs)
        write_bundles(sorting, segmentation, field.parcellation.grid, run.folder, suffix, jobs)
        found = {"unassigned_share": segmentation.unassigned_share, "missing": segmentation.missing}
        return run.finish(remarked(page, _remark), {**results, **found})


class _Sample:
    """The streamlines with the lowest keys so far: the same ones whatever the file's order."""

    def __init__(self) -> None:
        self.keys, self.index = np.empty(0, np.uint64), np.empty(0, np.int64)
        self.lines: list[np.ndarray] = []

    def offer(self, chunk: Tractogram) -> Tractogram:
        keys = np.concatenate([self.keys, content_keys(chunk.ends, 0)])
        kept, held = np.argsort(keys, kind="stable")[:MAX_FITTED], len(self.lines)
        self.lines = [self.lines[at] if at < held else chunk[at - held].copy() for at in kept.tolist()]
        self.keys, self.index, self.last = keys[kept], np.concatenate([self.index, chunk.index])[kept], chunk
        return chunk

    def tracts(self) -> Tractogram:
        gathered = Tractogram.from_streamlines(self.lines, self.last.name)
        return replace(gathered, index=self.index, source_count=self.last.source_count)


def _again(tracts: TractSource, description: str, jobs: int | None) -> Iterator[Tractogram]:
    """Another pass. With more than one thread, each chunk is read while the one before it is worked on."""
    chunks = tracts.chunks(_CHUNK_POINTS, again=True)
    with stage(description):
        if worker_count(jobs) == 1:
            yield from chunks
            return
        with ThreadPoolExecutor(1) as reader:
            context = copy_context()
            coming = reader.submit(lambda: context.run(next, chunks, None))
            while (chunk := coming.result()) is not None:
                coming = reader.submit(lambda: context.run(next, chunks, None))
                yield chunk
