"""The ``track`` command."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from bayesfiber.core.arguments import PathLike
from bayesfiber.core.errors import InputError
from bayesfiber.core.geometry import resample
from bayesfiber.core.notes import note, note_dropped
from bayesfiber.core.progress import stage
from bayesfiber.core.streaming import EvenSample
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.io.images.files import save_image
from bayesfiber.io.tractograms.trx_writer import save_trx_stream
from bayesfiber.running.options import command
from bayesfiber.running.outcome import Outcome
from bayesfiber.running.run import command_run
from bayesfiber.tracking.diffusion import DiffusionScan
from bayesfiber.tracking.inspection import inspect
from bayesfiber.tracking.odfs import generalised_fa, odf_shell
from bayesfiber.tracking.options import TrackOptions
from bayesfiber.tracking.page import track_page
from bayesfiber.tracking.preparation import brain_mask, check_overlap, denoised, has_signal, region_on_grid
from bayesfiber.tracking.reading import as_stored, gradient_files, load_diffusion_scan, load_region, split_region
from bayesfiber.tracking.tensors import fit_tensors
from bayesfiber.tracking.tracker import Tracker, TrackingRegions, direction_field, white_matter

_SAMPLE, _NODES = 30_000, 20


@command(TrackOptions)
def run_track(options: TrackOptions) -> Outcome:
    bvals, bvecs = gradient_files(options.dwi, options.bvals, options.bvecs)
    masks = (options.mask, options.seed_region, *options.include, *options.exclude)
    with command_run(options, options.out) as run:
        run.add_inputs([bvals, bvecs, *(split_region(one)[0] for one in masks if one is not None)])
        with stage("Reading the scan"):
            scan = load_diffusion_scan(options.dwi, bvals, bvecs)
            regions = _load_regions(scan, options.seed_region, options.include, options.exclude)
            brain = brain_mask(scan) if options.mask is None else _given_mask(scan, options.mask)
        shell = odf_shell(scan.gradients)
        directions, bval = scan.gradients.distinct(shell), float(scan.gradients.bvals[shell].mean())
        bundle = options.seed_region is not None or bool(options.include)
        rules = options.filled(directions, bval, float(scan.grid.voxel_size_mm.min()), bundle)
        run.settings |= rules.settings()
        with stage("Fitting tensors and checking the scan"):
            tensors = fit_tensors(scan, brain, options.jobs)
            inspection = inspect(scan, tensors, options.gradients, str(bvals), str(bvecs))
        change = inspection.axes.needed if options.gradients == "fix" else None
        if change or options.denoise:
            with stage("Denoising" if options.denoise else "Correcting the gradients"):
                scan = change.applied(scan) if change else scan
                scan = denoised(scan, brain) if options.denoise else scan
                tensors = fit_tensors(scan, brain, options.jobs)
        gfa = generalised_fa(scan, brain)
        for name, volume in {"fa": tensors.fa, "md": tensors.md, "gfa": gfa, "mask": brain}.items():
            save_image(as_stored(volume, scan), run.folder / f"{name}.nii.gz")
        white = white_matter(tensors, gfa, rules, scan.name)
        tracker = Tracker(direction_field(scan, tensors, white, rules), scan.grid, rules, regions)
        curves, mean_length_mm = _write_tracts(tracker, scan, run.folder / "tracts.trx", options.seed, options.jobs)
        indefinite = int((brain & ~tensors.definite).sum())
        if indefinite:
            note(f"{scan.name}: in {indefinite:,} voxels the tensor is not positive definite; FA is clipped to 0–1.")
        quality = {
            "mask_voxels": int(brain.sum()),
            "mask_ml": brain.sum() * abs(np.linalg.det(scan.grid.affine)) / 1000,
            "white_voxels": int(white.sum()),
            "not_positive_definite": indefinite,
            "mean_fa": tensors.fa[brain].mean(dtype=float),
            "mean_md": tensors.md[brain].mean(dtype=float),
            "mean_length_mm": mean_length_mm,
            "gradient_axes": str(inspection.axes.needed or "as given"),
            "gradient_agreement": inspection.agreement,
            "dropped_slices": inspection.dropped.to_dict("records"),
            "faults": inspection.faults,
        }
        page = track_page(scan, tensors, inspection, tracker, curves, quality, options.denoise)
        streamlines = {"seeds": tracker.seeds, "kept": tracker.kept, "lost": tracker.lost}
        return run.finish(page, {"streamlines": streamlines, "quality": quality})


def _load_regions(
    scan: DiffusionScan, seed: PathLike | None, include: Sequence[PathLike], exclude: Sequence[PathLike]
) -> TrackingRegions:
    loaded = {one: load_region(one) for one in (seed, *include, *exclude) if one is not None}
    for region in loaded.values():
        check_overlap(region, scan.grid, scan.name)
    start = None if seed is None else loaded[seed]
    return TrackingRegions(start, [loaded[one] for one in include], [loaded[one] for one in exclude])


def _given_mask(scan: DiffusionScan, path: PathLike) -> np.ndarray:
    given = region_on_grid(load_region(path), scan.grid, scan.name)
    brain = given & has_signal(scan)
    if not brain.any():
        raise InputError(f"{path}: it covers no voxel of {scan.name} that has signal. Give this scan's mask.")
    note_dropped(scan.name, "voxels of the mask without signal", int((given & ~brain).sum()))
    return brain


def _write_tracts(
    tracker: Tracker, scan: DiffusionScan, path: Path, seed: int, jobs: int | None
) -> tuple[np.ndarray, float]:
    """Stream the tracts to a file; gives a sample of them as curves, and their mean length."""
    sample, steps, rules = EvenSample(_SAMPLE), 0, tracker.settings

    def watched() -> Iterator[Tractogram]:
        nonlocal steps
        for chunk in filter(len, tracker.chunks(seed, jobs)):
            sample.add(chunk)
            steps += len(chunk.points) - len(chunk)
            yield chunk

    save_trx_stream(watched(), scan.stored, path)
    if not tracker.kept:
        fates = "; ".join(f"{count:,} {reason}" for reason, count in tracker.lost.most_common() if count)
        raise InputError(f"{scan.name}: no streamline was kept ({fates}). Check the regions, or loosen those limits.")
    assert rules.count and rules.step_mm
    if tracker.kept < rules.count:
        note(f"Only {tracker.kept:,} of {rules.count:,} streamlines were found. Raise --max-seeds for more.")
    return resample(sample.tracts(), _NODES), rules.step_mm * steps / tracker.kept
