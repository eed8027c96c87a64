"""Read a file at each stated size limit, under a cap on memory. Linux only; it needs 5 GB of disk and 8 of memory."""

import argparse
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import nibabel
import numpy as np

from bayesfiber import Tractogram, save_tractogram
from bayesfiber.connectome.network import MAX_REGIONS
from bayesfiber.io.images.files import MAX_VOXELS
from bayesfiber.io.images.parcellations import MAX_LABELS
from bayesfiber.io.tables.matrix_arrays import MAX_MATRIX_ROWS
from bayesfiber.io.tractograms.chunks import MAX_STREAMLINE_POINTS
from benchmarks.measure import run_measured
from benchmarks.reading import random_walks

# The cap is on address space, beyond what the imports and the compiled readers have taken.
CAPPED = """
import resource, sys, warnings
warnings.simplefilter("ignore")
from bayesfiber import build_connectome, load_parcellation, load_tractogram
from bayesfiber.io.images.files import read_volumes
from bayesfiber.io.tables.matrices import read_matrix
from bayesfiber.io.tables.files import read_table
from bayesfiber.io.tractograms.files import stream_tractogram
path, folder, cap_gb, call = sys.argv[1:]
build_connectome(folder + "/small.tck", load_parcellation(folder + "/regions.nii"), jobs=1)
cap = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize() + int(float(cap_gb) * 1e9)
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
eval(call)
"""


def write_labels(path: Path, count: int, side: int, voxel_mm: float) -> None:
    labels = (np.arange(side**3, dtype=np.int32) // (side**3 // count + 1) + 1).reshape((side,) * 3)
    labels.ravel()[:count] = np.arange(1, count + 1)
    affine = nibabel.affines.from_matvec(voxel_mm * np.eye(3), [-side * voxel_mm / 2] * 3)
    nibabel.Nifti1Image(labels, affine).to_filename(path)


def write_long_streamline(path: Path) -> None:
    save_tractogram(Tractogram.from_streamlines([np.linspace([0] * 3, [100] * 3, MAX_STREAMLINE_POINTS)]), path)


def write_image(path: Path) -> None:
    nibabel.Nifti1Image(np.zeros((256, 256, 128, MAX_VOXELS // 2**23), np.int16), np.eye(4)).to_filename(path)


def write_profiles(path: Path) -> None:
    nodes = "".join(f"SUBJECT,Left Corticospinal,{node},0.{node:04}3187,0.000{node:04}21\n" for node in range(2000))
    with path.open("w", encoding="utf-8") as file:
        file.write("subjectID,tractID,nodeID,fa,md\n")
        file.writelines(nodes.replace("SUBJECT", f"sub-{subject:04}") for subject in range(1000))


CASES: dict[str, tuple[str, Callable[[Path], object], str, float]] = {
    "10 million streamlines, streamed": (
        "many.tck",
        lambda path: save_tractogram(random_walks(10_000_000, 5), path),
        "sum(map(len, stream_tractogram(path)))",
        0.3,
    ),
    f"a streamline of {MAX_STREAMLINE_POINTS:,} points": (
        "long.trk",
        write_long_streamline,
        "load_tractogram(path)[0]",
        0.3,
    ),
    f"{MAX_LABELS:,} labels in 256³ voxels": (
        "labels.nii",
        lambda path: write_labels(path, MAX_LABELS, 256, 1),
        "load_parcellation(path)",
        0.6,
    ),
    f"a connectome of {MAX_REGIONS:,} regions": (
        "most.nii",
        lambda path: write_labels(path, MAX_REGIONS, 100, 2),
        "build_connectome(folder + '/small.tck', load_parcellation(path), jobs=1)",
        0.6,
    ),
    "a table of 2 million rows, 110 MB": ("nodes.csv", write_profiles, "read_table(path).frame()", 2),
    f"a matrix of {MAX_MATRIX_ROWS:,} rows": (
        "matrix.npy",
        lambda path: np.save(path, np.ones((MAX_MATRIX_ROWS,) * 2, np.float32)),
        "read_matrix(path)",
        3,
    ),
    "an image of 2³¹ voxels": ("image.nii", write_image, "read_volumes(path)", 5),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--most-gb", type=float, default=8, help="leave out the cases whose cap is higher")
    most_gb = parser.parse_args().most_gb
    if sys.platform != "linux":
        print("skipped: only Linux caps a program's address space")
        return
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        save_tractogram(random_walks(1000, 200), folder / "small.tck")
        write_labels(folder / "regions.nii", 10, 100, 2)
        for what, (name, write, call, cap_gb) in CASES.items():
            if cap_gb <= most_gb:
                write(folder / name)
                peak_gb = run_measured([sys.executable, "-c", CAPPED, folder / name, folder, cap_gb, call])[1]
                print(f"{what}: read under a cap of {cap_gb:g} GB; the whole program took {peak_gb:.2f} GB", flush=True)
                (folder / name).unlink()


if __name__ == "__main__":
    main()
