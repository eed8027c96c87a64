"""Tracking beside MRtrix3 and DIPY: ``python -m benchmarks.tracking [scanners] [whole] [denoising] [stepping]``."""

import json
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import nibabel
import numpy as np

from bayesfiber.core.geometry import lengths_mm
from bayesfiber.core.warp import AffineWarp, values_at
from bayesfiber.io.images.files import load_image
from bayesfiber.io.tractograms.files import load_tractogram
from bayesfiber.io.tractograms.trx_writer import save_trx_stream
from bayesfiber.tracking.denoising import denoise
from bayesfiber.tracking.diffusion import DiffusionScan
from bayesfiber.tracking.odfs import FiberOdfs, fiber_odfs
from bayesfiber.tracking.preparation import brain_mask, region_on_grid
from bayesfiber.tracking.propagation import Field, odf_field, peak_field
from bayesfiber.tracking.reading import as_stored, load_diffusion_scan, load_region
from bayesfiber.tracking.settings import Tracking
from bayesfiber.tracking.tensors import Tensors, fit_tensors, scattered
from bayesfiber.tracking.tracker import Tracker
from benchmarks.datasets import dataset
from benchmarks.measure import run_bayesfiber, timed, with_cpu

THREADS = 2


def mrtrix(folder: Path, program: str, *arguments: object) -> float:
    command = [program, *map(str, arguments), "-quiet", "-force", "-nthreads", str(THREADS)]
    return timed(lambda: subprocess.run(command, check=True, cwd=folder))[1]


def compare_fa(data: Path, scan: DiffusionScan, tensors: Tensors, folder: Path) -> float:
    """Print the correlations, and give the seconds that MRtrix3 takes from the scan to its eigenvectors."""
    table = "-fslgrad", data / "bvecs", data / "bvals"
    seconds = mrtrix(folder, "dwi2tensor", data / "data.nii.gz", *table, "-mask", data / "mask.nii.gz", "dt.mif")
    seconds += mrtrix(folder, "tensor2metric", "dt.mif", "-fa", "fa.nii", "-vector", "vector.nii")
    ours, definite = as_stored(tensors.fa, scan.stored).data, as_stored(tensors.definite, scan.stored).data > 0
    print(f"positive definite: {definite.sum():,} of {tensors.mask.sum():,}; FA spans {ours.min()} to {ours.max()}")
    for name, path in (("the given FA", data / "dti_FA.nii.gz"), ("MRtrix3's", folder / "fa.nii")):
        print(f"  r with {name}: {np.corrcoef(ours[definite], load_image(path).data[definite])[0, 1]:.4f}")
    return seconds


def beside_tckgen(scan: DiffusionScan, field: Field, rules: Tracking, image: np.ndarray, folder: Path) -> float:
    """Both trace the same directions in the same mask, by the same limits, to a file. Gives our seconds a seed."""
    nibabel.Nifti1Image(image, scan.grid.affine).to_filename(folder / "field.nii")
    nibabel.Nifti1Image((field.rows >= 0).astype(np.uint8), scan.grid.affine).to_filename(folder / "white.nii")
    algorithm = "iFOD1" if rules.algorithm == "probabilistic" else "FACT"
    limits = "-step", rules.step_mm, "-angle", rules.max_angle, "-minlength", 20, "-maxlength", 250
    masks = "-seed_image", "white.nii", "-mask", "white.nii"
    next(Tracker(field, scan.grid, rules).chunks(0, 1))  # Loads the compiled kernel.
    theirs = mrtrix(
        folder, "tckgen", "field.nii", "t.tck", "-algorithm", algorithm, "-select", rules.count, *limits, *masks
    )
    tracker, path = Tracker(field, scan.grid, rules), folder / f"{rules.algorithm}.trx"
    _, ours = timed(lambda: save_trx_stream(tracker.chunks(0, THREADS), scan.grid, path))
    own, peer = (lengths_mm(load_tractogram(file)).mean() for file in (path, folder / "t.tck"))
    print(
        f"{rules.algorithm}, {rules.count:,} streamlines: {ours:.2f} s; tckgen {algorithm} {theirs:.2f} s; "
        f"ratio {ours / theirs:.2f}; mean lengths {own:.1f} and {peer:.1f} mm"
    )
    return ours / tracker.seeds


def in_mrtrix_basis(odfs: FiberOdfs) -> np.ndarray:
    from dipy.data import default_sphere
    from dipy.reconst.shm import sf_to_sh

    values = odfs.coefficients @ odfs.model.sampling_matrix(default_sphere).T
    return sf_to_sh(values, default_sphere, sh_order_max=odfs.model.sh_order_max, basis_type="tournier07", legacy=False)


def dipy_seconds_a_seed(scan: DiffusionScan, white: np.ndarray, odfs: FiberOdfs, seeds: int = 5000) -> float:
    from dipy.data import default_sphere
    from dipy.tracking.stopping_criterion import BinaryStoppingCriterion
    from dipy.tracking.tracker import probabilistic_tracking

    values = scattered(np.maximum(odfs.coefficients @ odfs.model.sampling_matrix(default_sphere).T, 0), white)
    size, voxels = scan.grid.voxel_size_mm, np.random.default_rng(0).permutation(np.argwhere(white))[:seeds]
    limits = {"step_size": 1.0, "max_angle": 30, "min_len": 20, "max_len": 250, "nbr_threads": THREADS}
    start = voxels * size, BinaryStoppingCriterion(white), np.diag([*size, 1.0])
    directions = default_sphere.vertices[values[tuple(voxels.T)].argmax(axis=1)]
    tracks = partial(probabilistic_tracking, *start, sf=values.astype(float), sphere=default_sphere, **limits)
    return timed(lambda: list(tracks(seed_directions=directions)))[1] / seeds


def stepping(folder: Path) -> None:
    data = dataset("tractor_dwi12")
    scan = load_diffusion_scan(data / "data.nii.gz")
    mask = region_on_grid(load_region(data / "mask.nii.gz"), scan.grid, scan.name)
    tensors = fit_tensors(scan, mask)
    fitting = compare_fa(data, scan, tensors, folder)
    white = tensors.fa >= 0.2
    odfs, deconvolving = timed(lambda: fiber_odfs(scan, tensors, white))
    first, peaks = tensors.direction[white][:, None], odfs.peaks()
    cases = {
        "fact": (peak_field(white, first), first.reshape(-1, 3), 100_000),
        "peak": (peak_field(white, peaks), (peaks * [[1], [0.9], [0.8]]).reshape(-1, 9), 100_000),
        "probabilistic": (odf_field(white, *odfs.amplitudes(), 30), in_mrtrix_basis(odfs), 30_000),
    }
    for name, (field, values, count) in cases.items():
        ours = beside_tckgen(
            scan,
            field,
            Tracking(algorithm=name, count=count).filled(12, 1000, 2.5, False),
            scattered(values, white),
            folder,
        )
    peer = dipy_seconds_a_seed(scan, white, odfs)
    print(f"probabilistic, a seed: {1e6 * ours:.1f} µs; DIPY's tracker {1e6 * peer:.1f} µs; ratio {ours / peer:.2f}")
    print(f"deconvolution {deconvolving:.1f} s; MRtrix3's tensors {fitting:.1f} s")


def scanners(folder: Path) -> None:
    """FA beside MRtrix3's, within our mask, on every scan of four scanners."""
    for scan in sorted(dataset("dcmqa_bids").rglob("*_dwi.nii.gz")):
        options = "--no-denoise", "--count", 1000, "--gradients", "fix", "--force"
        run_bayesfiber("track", scan, *options, "-o", folder / "out")
        mrtrix(folder, "dwi2tensor", scan, *_table(scan), "-mask", "out/mask.nii.gz", "dt.nii")
        mrtrix(folder, "tensor2metric", "dt.nii", "-fa", "fa.nii")
        ours, mask, theirs = (load_image(folder / name) for name in ("out/fa.nii.gz", "out/mask.nii.gz", "fa.nii"))
        places = AffineWarp(mask.grid.affine)(np.argwhere(mask.data > 0))
        pair = (np.nan_to_num(values_at(image, places)).clip(0, 1) for image in (ours, theirs))
        axes = json.loads((folder / "out/summary.json").read_text())["quality"]["gradient_axes"]
        print(f"{scan.name}: r = {np.corrcoef(*pair)[0, 1]:.4f}; b-vectors: {axes}", flush=True)


def whole(folder: Path) -> None:
    """The default command, beside MRtrix3 from the raw scan to the same maps and as many streamlines."""
    (scan,) = dataset("dcmqa_bids").rglob("sub-prismasag_run-01_dwi.nii.gz")
    run_bayesfiber("track", scan, "--count", 100, "--no-denoise", "-o", folder / "warm")
    maps = [word for name in ("fa", "adc", "rd", "ad") for word in (f"-{name}", f"{name}.nii.gz")]
    limits = "-cutoff", 0.2, "-step", 1, "-angle", 40, "-minlength", 20, "-select", 100_000
    steps = [
        ("dwidenoise", scan, "dwi.mif"),
        ("dwi2mask", "dwi.mif", *_table(scan), "mask.mif"),
        ("dwi2tensor", "dwi.mif", *_table(scan), "-mask", "mask.mif", "dt.mif"),
        ("tensor2metric", "dt.mif", *maps, "-vector", "vector.mif"),
        ("mrthreshold", "fa.nii.gz", "-abs", 0.2, "white.mif"),
        ("tckgen", "vector.mif", "t.tck", "-algorithm", "FACT", "-seed_image", "white.mif", *limits),
    ]
    (ours, peak), our_cpu = with_cpu(lambda: run_bayesfiber("track", scan, "--jobs", THREADS, "-o", folder / "out"))
    theirs, their_cpu = with_cpu(lambda: sum(mrtrix(folder, *step) for step in steps))
    print(f"track: {ours:.1f} s, {our_cpu:.1f} CPU s, {peak:.2f} GB; MRtrix3: {theirs:.1f} s, {their_cpu:.1f} CPU s")
    print(f"ratio {ours / theirs:.2f} by the clock and {our_cpu / their_cpu:.2f} by CPU")


def denoising(folder: Path) -> None:
    """The error that is left on two phantoms, and the cost for a block of an HCP scan's 288 volumes."""
    for name in ("prismasag_run-01", "toshiba_run-05"):
        (path,) = dataset("dcmqa_bids").rglob(f"sub-{name}_dwi.nii.gz")
        print(name)
        scan = denoising_error(path, folder)
    block = replace(scan, signal=np.random.default_rng(0).normal(100, 5, (31, 31, 31, 288)).astype(np.float32))
    start = time.process_time()
    denoise(block, np.ones((31, 31, 31), bool))
    # Its 7³ patches stand 4 voxels apart.
    print(f"288 volumes: {(time.process_time() - start) / 7**3 / 4**3 * 1e6:.0f} CPU s a million voxels")


def denoising_error(path: Path, folder: Path) -> DiffusionScan:
    """The truth is a real scan's own tensors, so that it varies from voxel to voxel as a brain does."""
    scan, rng = load_diffusion_scan(path), np.random.default_rng(0)
    inside, table = brain_mask(scan), scan.gradients
    terms = np.c_[table.bvals[:, None] * table.quadratic_terms(np.arange(len(table.bvals))), np.ones(len(table.bvals))]
    clean = np.exp(np.log(np.maximum(scan.signal, 1)) @ terms @ np.linalg.pinv(terms)).astype(np.float32)
    sd = np.median(clean[inside][:, 0]) / 20
    noisy = np.hypot(clean + rng.normal(0, sd, clean.shape), rng.normal(0, sd, clean.shape)).astype(np.float32)
    nibabel.Nifti1Image(noisy, scan.grid.affine).to_filename(folder / "noisy.nii")
    mrtrix(folder, "dwidenoise", "noisy.nii", "theirs.nii")
    denoise(ours := replace(scan, signal=noisy.copy()), inside)
    theirs = np.ascontiguousarray(nibabel.load(folder / "theirs.nii").get_fdata(), np.float32)
    truth = fit_tensors(replace(scan, signal=clean), inside).fa
    for name, signal in {"as given": noisy, "ours": ours.signal, "dwidenoise": theirs}.items():
        errors = (signal - clean) / sd, fit_tensors(replace(scan, signal=signal), inside).fa - truth
        print(
            "{}: RMS error {:.2f} noise SDs; of FA, {:.3f}".format(
                name, *(np.mean(one[inside] ** 2) ** 0.5 for one in errors)
            )
        )
    return scan


def _table(scan: Path) -> tuple[object, ...]:
    return "-fslgrad", *(str(scan).replace("nii.gz", kind) for kind in ("bvec", "bval"))


if __name__ == "__main__":
    if shutil.which("tckgen") is None:
        raise SystemExit(print("skipped: MRtrix3 is not installed"))
    warnings.filterwarnings("ignore", "The legacy descoteaux07")
    for part in (scanners, whole, denoising, stepping):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            with tempfile.TemporaryDirectory() as scratch:
                part(Path(scratch))
