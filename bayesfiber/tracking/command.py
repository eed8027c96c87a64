"""The ``track`` command."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np

from bayesfiber.core.arguments import several
from bayesfiber.core.errors import InputError
from bayesfiber.core.geometry import resample
from bayesfiber.core.notes import note, note_dropped
from bayesfiber.core.progress import stage
from bayesfiber.core.streaming import EvenSample
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.io.images.files import save_image
from bayesfiber.io.sources import PathLike
from bayesfiber.io.tractograms.trx_writer import save_trx_stream
from bayesfiber.running.outcome import Outcome
from bayesfiber.running.run import command_run
from bayesfiber.tracking.diffusion import DiffusionScan
from bayesfiber.tracking.inspection import GRADIENT_POLICIES, inspect
from bayesfiber.tracking.odfs import generalised_fa, odf_shell
from bayesfiber.tracking.page import track_page
from bayesfiber.tracking.preparation import brain_mask, check_overlap, denoised, has_signal, region_on_grid
from bayesfiber.tracking.reading import as_stored, gradient_files, load_diffusion_scan, load_region, split_region
from bayesfiber.tracking.settings import Tracking
from bayesfiber.tracking.tensors import fit_tensors
from bayesfiber.tracking.tracker import Regions, Tracker, direction_field, white_matter

_SAMPLE, _NODES = 30_000, 20


def run_track(
    dwi: PathLike,
    out: PathLike,
    *,
    bvals: PathLike | None = None,
    bvecs: PathLike | None = None,
    mask: PathLike | None = None,
    denoise: bool = True,
    algorithm: str = "auto",
    count: int | None = None,
    max_seeds: int | None = None,
    step_mm: float | None = None,
    max_angle: float | None = None,
    min_length_mm: float = 20.0,
    max_length_mm: float = 250.0,
    min_fa: float | None = None,
    min_gfa: float | None = None,
    seed_region: PathLike | None = None,
    include: Sequence[PathLike] = (),
    exclude: Sequence[PathLike] = (),
    gradients: str = "check",
    seed: int = 0,
    jobs: int | None = None,
    force: bool = False,
) -> Outcome:
    """Write ``tracts.trx``, and ``fa``, ``md``, ``gfa`` and ``mask`` images on the scan's grid.

    ``bvals`` and ``bvecs`` are by default the files beside the scan. A region is a mask, or ``IMAGE:LABEL,LABEL``.
    ``gradients`` is what to do about flipped or swapped axes: ``check`` refuses, ``fix`` corrects, ``trust`` notes.
    Settings left as None follow the scan, as ``bayesfiber track --help`` says.
    """
    if gradients not in GRADIENT_POLICIES:
        raise InputError(f"--gradients is {gradients!r}. Choose among {', '.join(GRADIENT_POLICIES)}.")
    tracking = Tracking(algorithm, count, max_seeds, step_mm, max_angle, min_length_mm, max_length_mm, min_fa, min_gfa)
    include, exclude = several(include), several(exclude)
    bvals, bvecs = gradient_files(dwi, bvals, bvecs)
    masks = [split_region(one)[0] for one in (mask, seed_region, *include, *exclude) if one is not None]
    settings = {"denoise": denoise, "gradients": gradients, "mask": mask, "seed": seed}
    settings |= {"seed_region": seed_region, "include": list(include), "exclude": list(exclude)}
    with command_run(
        "track", Path(out), inputs=[Path(dwi), bvals, bvecs, *masks], settings=settings, force=force
    ) as run:
        with stage("Reading the scan"):
            scan = load_diffusion_scan(dwi, bvals, bvecs)
            regions = _load_regions(scan, seed_region, include, exclude)
            brain = brain_mask(scan) if mask is None else _given_mask(scan, mask)
        shell = odf_shell(scan.gradients)
        directions, bval = scan.gradients.distinct(shell), float(scan.gradients.bvals[shell].mean())
        bundle = seed_region is not None or bool(include)
        rules = tracking.filled(directions, bval, float(scan.grid.voxel_size_mm.min()), bundle)
        settings |= asdict(rules)
        with stage("Fitting tensors and checking the scan"):
            tensors = fit_tensors(scan, brain, jobs)
            inspection = inspect(scan, tensors, gradients, str(bvals), str(bvecs))
        change = inspection.axes.needed if gradients == "fix" else None
        if change or denoise:
            with stage("Denoising" if denoise else "Correcting the gradients"):
                scan = change.applied(scan) if change else scan
                scan = denoised(scan, brain) if denoise else scan
                tensors = fit_tensors(scan, brain, jobs)
        gfa = generalised_fa(scan, brain)
        for name, volume in {"fa": tensors.fa, "md": tensors.md, "gfa": gfa, "mask": brain}.items():
            save_image(as_stored(volume, scan), run.folder / f"{name}.nii.gz")
        white = white_matter(tensors, gfa, rules, scan.name)
        tracker = Tracker(direction_field(scan, tensors, white, rules), scan.grid, rules, regions)
        curves, mean_length_mm = _write_tracts(tracker, scan, run.folder / "tracts.trx", seed, jobs)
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
        page = track_page(scan, tensors, inspection, tracker, curves, quality, denoise)
        streamlines = {"seeds": tracker.seeds, "kept": tracker.kept, "lost": tracker.lost}
        return run.finish(page, {"streamlines": streamlines, "quality": quality})


def _load_regions(
    scan: DiffusionScan, seed: PathLike | None, include: Sequence[PathLike], exclude: Sequence[PathLike]
) -> Regions:
    loaded = {one: load_region(one) for one in (seed, *include, *exclude) if one is not None}
    for region in loaded.values():
        check_overlap(region, scan.grid, scan.name)
    start = None if seed is None else loaded[seed]
    return Regions(start, [loaded[one] for one in include], [loaded[one] for one in exclude])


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
