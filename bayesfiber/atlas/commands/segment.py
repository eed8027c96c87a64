"""The ``segment`` command. It reads the tractogram three times, a chunk at a time, and never holds all of it."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bayesfiber.atlas.atlas import load_atlas
from bayesfiber.atlas.commands.inputs import Connectivity, remarked
from bayesfiber.atlas.fitting.sampling import MAX_FITTED
from bayesfiber.atlas.multinomial import MultinomialMixture
from bayesfiber.atlas.options import SegmentOptions
from bayesfiber.atlas.pages.bundles import optimised_page
from bayesfiber.atlas.pages.person import person_page
from bayesfiber.atlas.profiles.connectivity import content_keys
from bayesfiber.atlas.profiles.region_field import RegionField
from bayesfiber.atlas.profiles.region_matching import match_regions
from bayesfiber.atlas.segmenting.bundle_files import write_bundles
from bayesfiber.atlas.segmenting.segmentation import Segmentation
from bayesfiber.atlas.standard.atlas import is_standard
from bayesfiber.atlas.standard_mixture import StandardMixture
from bayesfiber.core.errors import InputError
from bayesfiber.core.image import Grid, Image
from bayesfiber.core.parallel import worker_count
from bayesfiber.core.progress import stage
from bayesfiber.core.spaces import check_same_space, count_outside
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.io.images.files import load_image
from bayesfiber.io.images.parcellations import load_parcellation
from bayesfiber.io.sources import suffix_of
from bayesfiber.io.tables.files import write_table
from bayesfiber.io.tractograms.streams import TractSource
from bayesfiber.report.page import Page
from bayesfiber.running.options import command
from bayesfiber.running.outcome import Outcome
from bayesfiber.running.run import Run, command_run

_CHUNK_POINTS = 4_000_000
_MAP_VOXEL_MM, _MAP_MARGIN_MM = 2.0, 20.0


class _Found(NamedTuple):
    """``grid`` is that of the maps, and ``results`` go into the summary."""

    segmentation: Segmentation
    page: Page
    grid: Grid
    results: dict[str, Any]


@command(SegmentOptions)
def run_segment(options: SegmentOptions) -> Outcome:
    suffix = options.bundle_format or ("trk" if suffix_of(Path(options.tracts)) == ".trk" else "trx")
    with command_run(options, options.out) as run:
        streamlines = TractSource(options.tracts, options.reference, options.vtk_space)
        by_atlas = _by_standard_atlas if is_standard(options.atlas) else _by_built_atlas
        segmentation, page, grid, results = by_atlas(options, streamlines, run)
        write_table(segmentation.labels, run.folder / "labels.csv")
        write_table(segmentation.bundles, run.folder / "bundles.csv")
        sorting = _again(streamlines, "Sorting the bundles", options.jobs)
        write_bundles(sorting, segmentation, grid, run.folder, suffix, options.jobs)
        found = {"unassigned_share": segmentation.unassigned_share, "missing": segmentation.missing}
        return run.finish(remarked(page, options.remark), {**results, **found})


def _by_standard_atlas(options: SegmentOptions, streamlines: TractSource, run: Run) -> _Found:
    unused = [f"--{name}" for name in ("strength", "tolerance", "source", "probtrackx") if getattr(options, name)]
    if unused := unused + [f"--sampler {options.sampler}"] * (options.sampler in ("em", "map")):
        raise InputError(f"{unused[0]} is for an atlas from atlas build. Leave it out, or give that as --atlas.")
    regions = None if options.parcellation is None else load_parcellation(options.parcellation, options.names)
    sample = _Sample()
    with stage("Reading the streamlines"):
        for chunk in streamlines.chunks(_CHUNK_POINTS):
            sample.offer(chunk)
    some = sample.tracts()
    anatomy = _anatomy(options, some, run)
    model = StandardMixture(atlas=options.atlas, parcellation=regions, region_map=options.region_map)
    fit = model.fit(some, **options.sampling())
    if sample.offered > len(some):
        fit = fit.with_streamlines(
            _again(streamlines, "Labelling the streamlines", options.jobs), regions, options.jobs
        )
    fit.save(run.folder / "posterior.nc")
    outline = Image((regions.regions >= 0) * np.float32(1), regions.grid, regions.name) if regions else None
    image = outline or anatomy
    grid = image.grid if image else _grid_of(some)
    return _Found(fit.segmentation, person_page(fit, anatomy or outline), grid, {"fit": fit.settings})


def _by_built_atlas(options: SegmentOptions, streamlines: TractSource, run: Run) -> _Found:
    assert options.atlas is not None
    connectivity, loaded = Connectivity(options.source, options.probtrackx, options.samples), load_atlas(options.atlas)
    if options.parcellation is None:
        raise InputError(
            f"{options.atlas} knows bundles by their gray regions. Give --parcellation, or leave out --atlas."
        )
    if options.anatomy is not None:
        raise InputError("--anatomy is for the standard atlas's report. Leave it out, or leave out --atlas.")
    model = MultinomialMixture(atlas=loaded, **options.values("strength", "tolerance", "region_map"))
    with stage("Profiling the streamlines"):
        field = RegionField.of(load_parcellation(options.parcellation, options.names))
        # Refuse before the long read.
        match_regions(loaded.components.regions, field.regions, options.region_map)
        sample = _Sample()
        offered = map(sample.offer, streamlines.chunks(_CHUNK_POINTS))
        profiler = connectivity.profiler(field, offered, options.vtk_space, options.jobs)
        fitted = profiler.profiles(sample.tracts(), options.jobs, log_odds=False)
    labelling, grid = _again(streamlines, "Labelling the streamlines", options.jobs), field.parcellation.grid
    chunks = (profiler.profiles(chunk, options.jobs, log_odds=False) for chunk in labelling)
    if options.sampler in ("em", "map"):
        segmentation = model.optimise_streaming(fitted, chunks, options.sampler, options.jobs)
        return _Found(segmentation, optimised_page(segmentation, options.sampler), grid, {})
    fit = model.fit(fitted, **options.sampling()).with_streamlines(chunks, options.jobs)
    fit.save(run.folder / "posterior.nc")
    return _Found(fit.segmentation, fit.page(), grid, {"fit": fit.settings})


def _anatomy(options: SegmentOptions, some: Tractogram, run: Run) -> Image | None:
    """The image that was named, or else the FA that ``track`` wrote beside these streamlines."""
    path, tracts = options.anatomy, Path(options.tracts)
    if path is None and tracts.stem == "tracts" and (beside := tracts.with_name("fa.nii.gz")).is_file():
        run.add_inputs([path := beside])
    if path is None:
        return None
    image = load_image(path)
    check_same_space(some, image.grid, image.name)
    return image


def _grid_of(some: Tractogram) -> Grid:
    """The file's own if the streamlines lie in it, or else a box about them."""
    if some.grid is not None and count_outside(some.points, some.grid) < len(some.points) / 100:
        return some.grid
    low, high = np.quantile(some.points, [1e-4, 1 - 1e-4], axis=0) + np.array([[-_MAP_MARGIN_MM], [_MAP_MARGIN_MM]])
    affine = np.diag([*[_MAP_VOXEL_MM] * 3, 1])
    affine[:3, 3] = np.floor(low)
    return Grid(tuple(np.ceil((high - low) / _MAP_VOXEL_MM).astype(int).tolist()), affine)


class _Sample:
    """The streamlines with the lowest keys so far: the same ones whatever the file's order."""

    def __init__(self) -> None:
        self.keys, self.index = np.empty(0, np.uint64), np.empty(0, np.int64)
        self.lines: list[np.ndarray] = []
        self.offered = 0

    def offer(self, chunk: Tractogram) -> Tractogram:
        keys = np.concatenate([self.keys, content_keys(chunk.ends, 0)])
        kept, held = np.argsort(keys, kind="stable")[:MAX_FITTED], len(self.lines)
        self.lines = [self.lines[at] if at < held else chunk[at - held].copy() for at in kept.tolist()]
        self.keys, self.index, self.last = keys[kept], np.concatenate([self.index, chunk.index])[kept], chunk
        self.offered += len(chunk)
        return chunk

    def tracts(self) -> Tractogram:
        gathered = Tractogram.from_streamlines(self.lines, self.last.name)
        return replace(gathered, index=self.index, source_count=self.last.source_count, grid=self.last.grid)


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
