"""The ``segment`` command. It reads the tractogram three times, a chunk at a time, and never holds all of it."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import replace
from pathlib import Path

import numpy as np

from bayesfiber.atlas.atlas import load_atlas
from bayesfiber.atlas.commands.inputs import Connectivity, remarked
from bayesfiber.atlas.fitting.sampling import MAX_FITTED
from bayesfiber.atlas.multinomial import MultinomialMixture
from bayesfiber.atlas.options import SegmentOptions
from bayesfiber.atlas.pages.bundles import optimised_page
from bayesfiber.atlas.profiles.connectivity import content_keys
from bayesfiber.atlas.profiles.region_field import RegionField
from bayesfiber.atlas.profiles.region_matching import match_regions
from bayesfiber.atlas.segmenting.bundle_files import write_bundles
from bayesfiber.core.parallel import worker_count
from bayesfiber.core.progress import stage
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.io.images.parcellations import load_parcellation
from bayesfiber.io.sources import suffix_of
from bayesfiber.io.tables.files import write_table
from bayesfiber.io.tractograms.streams import TractSource
from bayesfiber.running.options import command
from bayesfiber.running.outcome import Outcome
from bayesfiber.running.run import command_run

_CHUNK_POINTS = 4_000_000


@command(SegmentOptions)
def run_segment(options: SegmentOptions) -> Outcome:
    suffix = options.bundle_format or ("trk" if suffix_of(Path(options.tracts)) == ".trk" else "trx")
    connectivity = Connectivity(options.source, options.probtrackx, options.samples)
    with command_run(options, options.out) as run:
        loaded = load_atlas(options.atlas)
        model = MultinomialMixture(
            atlas=loaded, strength=options.strength, tolerance=options.tolerance, region_map=options.region_map
        )
        streamlines = TractSource(options.tracts, options.reference, options.vtk_space)
        with stage("Profiling the streamlines"):
            field = RegionField.of(load_parcellation(options.parcellation, options.names))
            # Refuse before the long read.
            match_regions(loaded.components.regions, field.regions, options.region_map)
            sample = _Sample()
            profiler = connectivity.profiler(
                field, map(sample.offer, streamlines.chunks(_CHUNK_POINTS)), options.vtk_space, options.jobs
            )
            fitted = profiler.profiles(sample.tracts(), options.jobs, log_odds=False)
        labelling = _again(streamlines, "Labelling the streamlines", options.jobs)
        chunks = (profiler.profiles(chunk, options.jobs, log_odds=False) for chunk in labelling)
        if options.sampler in ("em", "map"):
            segmentation = model.optimise_streaming(fitted, chunks, options.sampler, options.jobs)
            page, results = optimised_page(segmentation, options.sampler), {}
        else:
            fit = model.fit(fitted, **options.sampling()).with_streamlines(chunks, options.jobs)
            fit.save(run.folder / "posterior.nc")
            segmentation, page, results = fit.segmentation, fit.page(), {"fit": fit.settings}
        write_table(segmentation.labels, run.folder / "labels.csv")
        write_table(segmentation.bundles, run.folder / "bundles.csv")
        sorting = _again(streamlines, "Sorting the bundles", options.jobs)
        write_bundles(sorting, segmentation, field.parcellation.grid, run.folder, suffix, options.jobs)
        found = {"unassigned_share": segmentation.unassigned_share, "missing": segmentation.missing}
        return run.finish(remarked(page, options.remark), {**results, **found})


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
