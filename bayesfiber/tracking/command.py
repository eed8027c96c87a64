"""The ``track`` command."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bayesfiber.core.errors import InputError
from bayesfiber.core.geometry import resample
from bayesfiber.core.image import Grid
from bayesfiber.core.notes import note
from bayesfiber.core.parallel import map_threads
from bayesfiber.core.progress import stage
from bayesfiber.core.streaming import EvenSample
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.io.images.files import save_image
from bayesfiber.io.tractograms.streams import save_stream
from bayesfiber.running.options import command
from bayesfiber.running.outcome import Outcome
from bayesfiber.running.run import Run, command_run
from bayesfiber.tracking.from_peaks import source_from_peaks
from bayesfiber.tracking.from_scan import source_from_scan
from bayesfiber.tracking.options import TrackOptions
from bayesfiber.tracking.page import track_page
from bayesfiber.tracking.peaks import holds_peaks, load_peaks
from bayesfiber.tracking.preparation import check_overlap
from bayesfiber.tracking.reading import as_stored, gradient_files, load_diffusion_scan, load_region, split_region
from bayesfiber.tracking.source import FiberSource
from bayesfiber.tracking.tracker import Tracker, TrackingRegions

_SAMPLE, _NODES = 30_000, 20


@command(TrackOptions)
def run_track(options: TrackOptions) -> Outcome:
    masks = (options.mask, options.seed_region, *options.include, *options.exclude)
    with command_run(options, options.out) as run:
        run.add_inputs(split_region(one)[0] for one in masks if one is not None)
        source, regions = _read_and_fit(options, run)
        run.settings |= source.rules.settings()
        maps = {**source.maps, "mask": source.mask}
        map_threads(
            lambda name: save_image(as_stored(maps[name], source.stored), run.folder / f"{name}.nii.gz"),
            maps,
            options.jobs,
        )
        tracker = Tracker(source.directions, source.grid, source.rules, regions)
        curves, mean_length_mm = _write_tracts(tracker, source, run.folder, options)
        inspection = source.inspection
        quality = {
            "mask_voxels": int(source.mask.sum()),
            "mask_ml": source.mask.sum() * abs(np.linalg.det(source.grid.affine)) / 1000,
            "white_voxels": int((source.directions.rows >= 0).sum()),
            **source.quality,
            "mean_length_mm": mean_length_mm,
            "gradient_axes": str(inspection.axes.needed or "as given"),
            "gradient_agreement": inspection.agreement,
            "dropped_slices": [] if inspection.dropped is None else inspection.dropped.to_dict("records"),
            "faults": inspection.faults,
        }
        streamlines = {"seeds": tracker.seeds, "kept": tracker.kept, "lost": tracker.lost}
        page = track_page(source, tracker, curves, quality)
        return run.finish(page, {"streamlines": streamlines, "quality": quality})


def _read_and_fit(options: TrackOptions, run: Run) -> tuple[FiberSource, TrackingRegions]:
    """The regions are read before the fit, so that a wrong one is refused at once."""
    path = Path(options.dwi)
    if options.bvals is None and options.bvecs is None and holds_peaks(path):
        with stage("Reading the peaks"):
            peaks = load_peaks(path)
            whole = path.is_file() or options.algorithm == "probabilistic"
            run.add_inputs([*[path] * whole, *peaks.files])
            regions = _load_regions(options, peaks.grid, peaks.name)
            return source_from_peaks(peaks, options), regions
    tables = gradient_files(path, options.bvals, options.bvecs)
    run.add_inputs([path, *tables])
    with stage("Reading the scan"):
        scan = load_diffusion_scan(path, *tables, options)
        regions = _load_regions(options, scan.grid, scan.name)
    return source_from_scan(scan, tables, options), regions


def _load_regions(options: TrackOptions, grid: Grid, name: str) -> TrackingRegions:
    seed, include, exclude = options.seed_region, options.include, options.exclude
    loaded = {one: load_region(one) for one in (seed, *include, *exclude) if one is not None}
    for region in loaded.values():
        check_overlap(region, grid, name)
    start = None if seed is None else loaded[seed]
    return TrackingRegions(start, [loaded[one] for one in include], [loaded[one] for one in exclude])


def _write_tracts(
    tracker: Tracker, source: FiberSource, folder: Path, options: TrackOptions
) -> tuple[np.ndarray, float]:
    """Stream the tracts to a file; gives a sample of them as curves, and their mean length."""
    sample, steps, rules = EvenSample(_SAMPLE), 0, tracker.settings

    def watched() -> Iterator[Tractogram]:
        nonlocal steps
        for chunk in filter(len, tracker.chunks(options.seed, options.jobs)):
            sample.add(chunk)
            steps += len(chunk.points) - len(chunk)
            yield chunk
        if not tracker.kept:
            fates = "; ".join(f"{count:,} {reason}" for reason, count in tracker.lost.most_common() if count)
            raise InputError(f"{source.name}: no streamline was kept ({fates}). {_advice(source)}")

    save_stream(watched(), source.stored, folder / f"tracts.{options.format or 'trx'}")
    assert rules.count and rules.step_mm
    if tracker.kept < rules.count:
        note(f"Only {tracker.kept:,} of {rules.count:,} streamlines were found. Raise --max-seeds. {_advice(source)}")
    return resample(sample.tracts(), _NODES), rules.step_mm * steps / tracker.kept


def _advice(source: FiberSource) -> str:
    share = (source.directions.rows >= 0).sum() / source.mask.sum()
    return (
        f"Streamlines ran within {source.white}, {share:.0%} of the brain. If that is too little, lower "
        f"{source.threshold_flag}; otherwise check the regions and the limits on length."
    )
